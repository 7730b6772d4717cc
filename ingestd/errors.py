"""Every failure that ingestd explains to a person: what is wrong, where, and what to do."""

import importlib
from types import ModuleType


class IngestdError(Exception):
    """Base class. `path` and `place` are empty when the error concerns no single file."""

    def __init__(self, reason: str, remedy: str = "", *, path: str = "", place: str = "") -> None:
        super().__init__(reason)
        self.reason = reason
        self.remedy = remedy
        self.path = path
        self.place = place

    @property
    def cause(self) -> str:
        """File, place and reason in one line."""
        return ": ".join(filter(None, (self.path, self.place, self.reason)))

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}".rstrip()


class BadDataError(IngestdError):
    """An instrument file is wrong, and waiting will not mend it."""


class LimitError(BadDataError):
    """An instrument file exceeds one of the limits that docs/formats.md lists."""


class IncompleteError(IngestdError):
    """A file or set is cut short, still zero-filled, or lacks a member. More may yet arrive."""


class EmptyFileError(IncompleteError):
    """A file has no bytes, or a set no samples."""


class SourceChangedError(IngestdError):
    """A file changed or vanished between being listed and being read to its end."""


class ConfigError(IngestdError):
    """The configuration or the call is wrong."""


class MissingExtraError(ConfigError):
    """An optional dependency is not installed."""


class ArchiveBusyError(ConfigError):
    """Another daemon owns the archive."""


class DamagedFileError(IngestdError):
    """An archive file is damaged, or was not written by a release that this one understands."""


class QueryError(IngestdError):
    """The archive does not hold what was asked for."""


class TooLittleDataError(QueryError):
    """The data support no transfer function."""


class CalibrationError(IngestdError):
    """A conversion lacks a calibration, a low-pass filter or a dipole length."""


class StopRequested(BaseException):
    """Unwinds a worker at shutdown. Not an `Exception`, so nothing mistakes it for a failure."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which is not installed",
            f"In the ingestd source folder, run: pip install '.[{extra}]'",
        ) from error
