"""Settings of a whole process, which a library must leave to the program."""

import ctypes
import gc
import os
import warnings
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    # Wild samples make numpy warn. They are counted and reported; the log stays one JSON a line.
    warnings.simplefilter("ignore", RuntimeWarning)
    # Nothing here multiplies matrices, and BLAS would start a spinning thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage, and the default has them swept again and again.
    gc.set_threshold(20_000)
    # Buffers of a few MB come and go all the time. By default glibc hands each back to the
    # kernel, and every page then has to be faulted in anew.
    with suppress(AttributeError):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 32 << 20)
