"""Reading config.toml and the flags that override it, with errors that name the key."""

import importlib.util
import os
import re
import tomllib
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from ingestd.clock import from_datetime
from ingestd.config.schema import (
    SEE_EXAMPLE,
    VERSION_NAME,
    ByteSize,
    Config,
    ConvertUnits,
    Decimate,
    Instant,
    Notch,
)
from ingestd.config.topography import read_topography
from ingestd.errors import ConfigError, import_extra
from ingestd.text import decode, marked_encoding, printable, quoted

CONFIG_VARIABLE = "INGESTD_CONFIG"
NAME_AN_ARCHIVE = (
    f"Name it, or give a configuration with archive.path by --config or {CONFIG_VARIABLE}."
)
_FEWEST_BARE_BYTES = 1 << 16  # no archive file is smaller
_SIZE = re.compile(r"(\d+(?:\.\d+)?) ?(?:([KMGT])(i?))?B?", re.IGNORECASE)


class ConfigSource(Struct, frozen=True):
    """Where the settings come from, kept so that they can be read again."""

    file: Path | None = None
    inboxes: tuple[Path, ...] = ()
    archive: Path | None = None
    settle: float | None = None
    without: tuple[tuple[str, str], ...] = ()
    """The sections and keys of the file that this call is not to use."""

    def load(self, *, need_inbox: bool = True) -> Config:
        try:
            table = _read_toml(self.file) if self.file else {}
            self._apply_flags(table)
            config = _convert(table, self.file.absolute().parent if self.file else Path.cwd())
            _check_folders(config, need_inbox=need_inbox)
            _check_deleting(config, table)
            _check_versions(config)
            _check_stations(config)
        except ConfigError as error:
            error.path = error.path or (printable(self.file) if self.file else "")
            raise
        return config

    def archive_path(self) -> Path | None:
        """With nothing else checked, since a reader may have no access to the other folders."""
        if self.archive or not self.file:
            return self.archive
        try:
            table = {"archive": _read_toml(self.file).get("archive", {})}
            return _convert(table, self.file.absolute().parent).archive.path
        except ConfigError as error:
            error.path = error.path or printable(self.file)
            raise

    def _apply_flags(self, table: dict[str, Any]) -> None:
        flags: dict[tuple[str, str], object] = {
            ("inbox", "paths"): [os.path.abspath(path) for path in self.inboxes] or None,
            ("inbox", "settle_seconds"): self.settle,
            ("archive", "path"): self.archive and os.path.abspath(self.archive),
        }
        for (section, key), value in flags.items():
            if value is not None and isinstance(table.setdefault(section, {}), dict):
                table[section][key] = value
        for section, key in self.without:
            if isinstance(table.get(section), dict):
                table[section].pop(key, None)


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        reason = f"cannot be read ({error.strerror})"
        raise ConfigError(reason, "Check the path.", path=printable(path)) from error
    try:
        return decode(data) if marked_encoding(data) else data.decode()
    except UnicodeDecodeError as error:
        # Guessing a code page could send the archive to a folder of another name.
        line = f"line {len(data[: error.start + 1].splitlines())}"
        raise ConfigError(
            "this is not UTF-8", "Save the file as UTF-8.", path=printable(path), place=line
        ) from error


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub(r"\r+\n?", "\n", _read_text(path)).removesuffix("\x1a"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"this is not valid TOML: {error}", SEE_EXAMPLE) from error


def _convert(table: dict[str, Any], folder: Path) -> Config:
    def decode_value(kind: type, value: object) -> object:
        if kind is ByteSize:
            return _byte_size(value)
        if kind is Instant:
            return _instant(value)
        if not isinstance(value, str) or not value or "\0" in value:
            raise TypeError("Expected a path in quotes")
        return Path(os.path.abspath(folder / os.path.expanduser(value)))

    try:
        return msgspec.convert(table, Config, dec_hook=decode_value)
    except msgspec.ValidationError as error:
        from ingestd.config.mistakes import explain  # msgspec.inspect is slow to import

        raise explain(table, decode_value) from error


def _instant(value: object) -> Instant:
    try:
        return Instant(from_datetime(datetime.fromisoformat(str(value))))
    except ValueError:
        raise ValueError("Expected a time such as 2024-06-01T00:00:00Z") from None


def _check_stations(config: Config) -> None:
    for key, station in config.stations.items():
        for number, epoch in enumerate(station.epochs):
            name = f"stations.{printable(key)}.epochs[{number}]"
            if epoch.start is None and epoch.until is None:
                raise ConfigError(f"{name} has no limits", "Give it `from`, `until` or both.")
            if epoch.until is not None and epoch.until <= (epoch.start or 0):
                raise ConfigError(f"{name} ends before it begins", "Put `until` after `from`.")
        for settings in (station, *station.epochs):
            if settings.baseline and settings.baseline.until <= settings.baseline.start:
                name = f"stations.{printable(key)}.baseline"
                raise ConfigError(f"{name} ends before it begins", "Put `until` after `from`.")
            if settings.topography:
                read_topography(settings.topography)


def _byte_size(value: object) -> ByteSize:
    size = _SIZE.fullmatch(str(value).strip())
    if not size:
        raise ValueError('Expected a number of bytes, or a size such as "2 GiB"')
    power = "KMGT".index(size[2].upper()) + 1 if size[2] else 0
    return ByteSize(float(size[1]) * (1024 if size[3] else 1000) ** power)


def _check_folders(config: Config, *, need_inbox: bool) -> None:
    if not config.archive.path:
        raise ConfigError("no archive is set", NAME_AN_ARCHIVE)
    if need_inbox and not config.inbox.paths:
        raise ConfigError("no inbox is set", "Give --inbox, or --config with inbox.paths.")
    watched = [*config.inbox.paths, *config.calibration.folders]
    for path in (*watched, config.root):
        if os.path.exists(path) and not os.path.isdir(path):
            raise ConfigError(f"{printable(path)} is not a folder", "Name a folder.")
    if (report := config.health.report_file) and report.suffix.lower() not in (".html", ".htm"):
        raise ConfigError("health.report_file is no web page", "End its name in .html.")
    move_to = config.housekeeping.move_to
    if config.housekeeping.sources == "move" and not move_to:
        raise ConfigError('housekeeping.sources is "move"', "Set housekeeping.move_to as well.")
    for path in watched:
        for key, other in (("the archive", config.root), ("housekeeping.move_to", move_to)):
            if other and Path(os.path.realpath(path)).is_relative_to(os.path.realpath(other)):
                raise ConfigError(f"{printable(path)} lies in {key}", "Use separate folders.")


def _check_deleting(config: Config, table: dict[str, Any]) -> None:
    size = str(table.get("retention", {}).get("max_total_size", "")).strip()
    if re.fullmatch(r"[\d.]+", size) and float(size) < _FEWEST_BARE_BYTES:
        raise ConfigError(
            f"retention.max_total_size has no unit, and would mean {size} bytes",
            f'Give one, as in "{size} GB".',
        )
    root = Path(os.path.realpath(config.root))
    for copy in filter(None, (config.retention.wait_for_copy, config.housekeeping.wait_for_copy)):
        if (real := Path(os.path.realpath(copy))).is_relative_to(root) or root.is_relative_to(real):
            raise ConfigError("wait_for_copy overlaps the archive", "Name a separate copy.")


def _check_versions(config: Config) -> None:
    for name, version in config.versions.items():
        if not VERSION_NAME.fullmatch(name):
            raise ConfigError(
                f"{quoted(name)} cannot name a version",
                "Use a letter, then letters, digits or _; base and superseded_N are taken.",
            )
        if sum(isinstance(step, ConvertUnits) for step in version.steps) > 1:
            raise ConfigError(f"versions.{name} converts units twice", "Keep one units step.")
        needs_scipy = any(isinstance(step, Notch | Decimate) for step in version.steps)
        if needs_scipy and not importlib.util.find_spec("scipy"):
            import_extra("scipy", "filters")
