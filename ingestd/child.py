"""Running work in a second process, where a crash or a hang harms nothing else."""

import ctypes
import importlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, Pipe
from typing import TYPE_CHECKING, Any

from ingestd.process_settings import tune_process

if TYPE_CHECKING:  # it would import numpy before the process is tuned
    from ingestd.model import Tick

_START = "import sys; sys.path[:] = sys.argv[4:]; from ingestd.child import serve; serve()"
_PR_SET_PDEATHSIG = 1
_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)
_TICK_SECONDS = 0.1


class ChildDiedError(Exception):
    """Its text completes the sentence "the process ..."."""

    def __init__(self, fate: str, *, may_be_due_to_input: bool) -> None:
        super().__init__(fate)
        self.may_be_due_to_input = may_be_due_to_input
        """It crashed or hung. False if it was killed, or left by itself."""


class Child:
    """Starts on first use, and again after a death. It dies with the thread that started it."""

    def __init__(self, tick: "Tick", stall_seconds: float) -> None:
        self._tick, self._stall_seconds = tick, stall_seconds
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def start(self, module: str) -> None:
        """Ahead of its first use, so that it imports the module meanwhile."""
        self._running = self._start(module)

    def send_signal(self, number: int) -> None:
        if self._running:
            self._running[0].send_signal(number)

    def _start(self, module: str = __name__) -> tuple[subprocess.Popen[bytes], Connection]:
        ours, theirs = Pipe()
        with theirs:
            words = str(theirs.fileno()), str(os.getpid()), module
            process = subprocess.Popen(
                [sys.executable, "-c", _START, *words, *sys.path],
                stdin=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,  # a C library's last words would break the JSON log
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C is for the parent
            )
        return process, ours

    def run(self, work: Callable[..., Iterator[Any]], *arguments: object) -> Iterator[Any]:
        """What `work(tick, *arguments)` yields over there. Consume it to its end."""
        process, pipe = self._running = self._running or self._start()
        try:
            pipe.send((work, arguments))
            while (message := self._receive(pipe)) is not None:
                if isinstance(message, int):
                    self._tick(message)
                else:
                    yield message[0]
        except TimeoutError:
            self.stop()
            raise ChildDiedError(
                f"hung for {self._stall_seconds:g} s", may_be_due_to_input=True
            ) from None
        except (EOFError, ConnectionError):
            code = process.wait()
            self.stop()
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            raise ChildDiedError(f"died ({cause})", may_be_due_to_input=-code in _CRASHES) from None

    def _receive(self, pipe: Connection) -> Any:
        deadline = time.monotonic() + self._stall_seconds
        while not pipe.poll(_TICK_SECONDS):
            self._tick(0)
            if time.monotonic() > deadline:
                raise TimeoutError
        return pipe.recv()

    def stop(self) -> None:
        if self._running:
            process, pipe = self._running
            process.kill()
            process.wait()
            pipe.close()
            self._running = None


def serve() -> None:
    pipe, parent = Connection(int(sys.argv[1])), int(sys.argv[2])
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    tune_process()
    importlib.import_module(sys.argv[3])
    while os.getppid() == parent:
        work, arguments = pipe.recv()
        for item in work(pipe.send, *arguments):
            pipe.send((item,))
        pipe.send(None)
