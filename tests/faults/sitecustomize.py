"""Injects faults into real ingestd processes that have this folder on their path."""

import builtins
import errno
import os
import signal
import sys
import time


def _wrap(name, before):
    real = getattr(os, name)

    def wrapped(*arguments, **options):
        before(name, arguments[0])
        return real(*arguments, **options)

    setattr(os, name, wrapped)


def _path(target):
    return (
        os.readlink(f"/proc/self/fd/{target}") if isinstance(target, int) else os.fsdecode(target)
    )


def kill_at_step(folder, step):
    """A step is a call that changes `folder`. Of many writes in a row, the first two count."""
    calls = []

    def count(name, target):
        call = name, _path(target)
        if call[1].startswith(folder) and calls[-2:] != [call, call]:
            calls.append(call)
            if len(calls) == step:
                os.kill(os.getpid(), signal.SIGKILL)

    for name in ("pwrite", "fsync", "ftruncate", "truncate", "rename", "unlink"):
        _wrap(name, count)


def _fail_while(flag, call):
    def fail(_name, target):
        if ".h5" in _path(target) and os.path.exists(flag):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    _wrap(call, fail)


def _on_opening(word, act):
    _wrap("open", lambda _name, target: act() if word in os.fsdecode(target) else None)


def _break_h5py(method, fault):
    """Stands for a fault of the library, or for a wrong call to it."""
    import h5py

    kind, name = method.split(".")
    real = getattr(getattr(h5py, kind), name)

    def broken(self, *arguments, **options):
        once = os.environ.get("BREAK_ONCE")
        if once and os.path.exists(once):
            return real(self, *arguments, **options)
        if once:
            open(once, "w").close()
        if fault.startswith("SIG"):
            os.kill(os.getpid(), getattr(signal, fault))
        if fault == "absent":
            return self.file["no such thing"]
        if fault == "twice":
            real(self, *arguments, **options)
            return real(self, *arguments, **options)
        raise getattr(builtins, fault)("Unable to read (incorrect metadata checksum)")

    setattr(getattr(h5py, kind), name, broken)


class _KillingLog:
    def __init__(self, word):
        self._word = word

    def __getattr__(self, name):
        return getattr(sys.__stderr__, name)

    def write(self, text):
        sys.__stderr__.write(text)
        if self._word in text:
            os.kill(os.getpid(), signal.SIGKILL)


if "KILL_AFTER_LOGGING" in os.environ:
    sys.stderr = _KillingLog(os.environ["KILL_AFTER_LOGGING"])
if "BREAK_H5PY" in os.environ:
    _break_h5py(*os.environ["BREAK_H5PY"].split())
if "KILL_AT_STEP" in os.environ:
    kill_at_step(os.environ["KILL_IN"], int(os.environ["KILL_AT_STEP"]))
if "FAIL_WHILE" in os.environ:
    _fail_while(os.environ["FAIL_WHILE"], os.environ["FAIL_CALL"])
if "CRASH_ON" in os.environ:
    _on_opening(os.environ["CRASH_ON"], lambda: os.kill(os.getpid(), signal.SIGKILL))
if "HANG_ON" in os.environ:
    _on_opening(os.environ["HANG_ON"], lambda: time.sleep(600))
