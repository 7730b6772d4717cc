"""Telling a damaged file from a fault of ingestd, of a library or of the machine.

A report of damage makes an operator restore or remove a file, so it needs evidence.
"""

import errno
import io
import re
import traceback

import h5py
import numpy as np

# HDF5 words its errors as "what failed (why)".
_HDF5_REPORT = re.compile(r"\w[^(]* \(.+\)", re.DOTALL)
_NOT_ABOUT_THE_FILE = re.compile(
    r"unspecified error|identifier|not a (valid )?(location|dataset|group|file)|allocat|memory"
    r"|plugin|not registered|driver",
    re.IGNORECASE,
)
_BAD_BYTES = re.compile(r"checksum|signature|bad .*version|filter returned failure|overflow")
_SHORTAGES = (errno.ENOMEM, errno.EMFILE, errno.ENFILE)


def is_refusal_to_read(error: Exception) -> bool:
    """Whether a working HDF5 refused what it found. Proof of damage, if only a read was asked."""
    *_, (raised_in, _) = traceback.walk_tb(error.__traceback__)
    source, text = raised_in.f_code.co_filename, str(error.args[-1]) if error.args else ""
    return (
        "h5py" in source
        and source.endswith(".pyx")
        and bool(_HDF5_REPORT.match(text))
        and not _NOT_ABOUT_THE_FILE.search(text)
        and _hdf5_works()
    )


def names_bad_bytes(error: Exception) -> bool:
    """Whether a refusal is of a kind that no wrong call could have caused."""
    return bool(_BAD_BYTES.search(str(error)))


def is_fault_of_the_file(error: OSError) -> bool:
    """As opposed to a shortage of the machine's, or an error that only a library calls OSError."""
    return error.errno is not None and error.errno not in _SHORTAGES


def _hdf5_works() -> bool:
    """A control: what was written a moment ago has to come back."""
    values, buffer = np.arange(300.0), io.BytesIO()
    try:
        with h5py.File(buffer, "w", libver="v108") as file:
            file.create_dataset("a/b", data=values, shuffle=True, compression="gzip")
            file["a"].attrs["c"] = "text"
        with h5py.File(buffer) as file:
            return bool(np.array_equal(file["a/b"][:], values) and file["a"].attrs["c"] == "text")
    except Exception:  # noqa: BLE001 (whatever it is, it is not the file's fault)
        return False
