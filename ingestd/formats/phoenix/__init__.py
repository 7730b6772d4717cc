"""Phoenix receivers, as EMpower exports their recordings and calibrations."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

from ingestd.formats.instrument import FileSet, Instrument, SupplementReaders
from ingestd.formats.parsing import Recording, Salvage, fields
from ingestd.formats.phoenix.calibration import BINARY, BINARY_MARKS, read_phoenix_calibration
from ingestd.formats.phoenix.recmeta import read_recmeta, recording_id
from ingestd.formats.phoenix.ts_json import FORMAT, PhoenixRecording
from ingestd.formats.phoenix.ts_json_header import PhoenixFields, calibration_needs, usual_channel
from ingestd.model import CalibrationNeed, Channel, Position, Tick

__all__ = ["INSTRUMENT", "Phoenix", "calibration_needs", "recording_id", "usual_channel"]

_CALIBRATION = re.compile(r'"cal_data"|"file_type"\s*:\s*"(receiver|sensor).calibration"')
_SERIES = re.compile(r'"file_type"\s*:\s*"timeseries|"data"\s*:\s*\[\s*\{\s*"([eh]\d|time_stamp)"')


class Phoenix(Instrument):
    name = FORMAT
    data_suffixes: ClassVar[tuple[str, ...]] = (".ts.json",)
    supplement_readers: ClassVar[SupplementReaders] = {
        ".rxcal.json": read_phoenix_calibration,
        ".scal.json": read_phoenix_calibration,
        "recmeta.json": read_recmeta,
    }
    text_suffixes: ClassVar[tuple[str, ...]] = (".ts.json", ".rxcal.json", ".scal.json")
    calibration_files: ClassVar[Mapping[str, str]] = {"receiver": "rxcal.json", "coil": "scal.json"}
    unread_suffixes: ClassVar[Mapping[str, tuple[str, str]]] = {".rxcal": BINARY, ".scal": BINARY}
    info_file = "recmeta.json"
    early_stamps = "Phoenix firmware before 2.0 stamps one second early. No correction was applied."
    highest_continuous_hz = 150

    def identify(self, head: str) -> str | None:
        if _CALIBRATION.search(head) or head.encode().startswith(BINARY_MARKS):
            return ".rxcal.json"
        if _SERIES.search(head):
            return ".ts.json"
        return "recmeta.json" if '"chconfig"' in head and '"instid"' in head else None

    def open(self, found: FileSet, tick: Tick, salvage: Salvage) -> Recording:
        return PhoenixRecording(found.main, tick, salvage)

    def calibration_needs(
        self, serial: str, channels: tuple[Channel, ...]
    ) -> tuple[CalibrationNeed, ...]:
        return calibration_needs(serial, channels)

    def sensor_name(self, given: str, recorded: Channel) -> str:
        return fields.serial(given)

    def reread_header(
        self, original: dict[str, Any], channels: tuple[Channel, ...]
    ) -> tuple[tuple[Channel, ...], Position]:
        header = PhoenixFields(original, "", lambda _note: None)
        return header.channels(channel.name for channel in channels), header.position()


INSTRUMENT = Phoenix()
