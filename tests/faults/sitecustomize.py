"""Injects faults into real ingestd processes that have this folder on their path."""

import errno
import os
import signal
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


def _kill_at_step(folder, step):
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


if "KILL_AT_STEP" in os.environ:
    _kill_at_step(os.environ["KILL_IN"], int(os.environ["KILL_AT_STEP"]))
if "FAIL_WHILE" in os.environ:
    _fail_while(os.environ["FAIL_WHILE"], os.environ["FAIL_CALL"])
if "CRASH_ON" in os.environ:
    _on_opening(os.environ["CRASH_ON"], lambda: os.kill(os.getpid(), signal.SIGKILL))
if "HANG_ON" in os.environ:
    _on_opening(os.environ["HANG_ON"], lambda: time.sleep(600))
