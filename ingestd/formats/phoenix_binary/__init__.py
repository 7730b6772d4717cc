"""Phoenix MTU-5C, 5D and 8A receivers, as they write their recordings to their own cards."""

import re
from collections import defaultdict
from typing import Any, ClassVar

from ingestd.formats.instrument import Claim, Claimed, FileSet, Role, SupplementReaders, Turn
from ingestd.formats.parsing import Recording, Salvage
from ingestd.formats.phoenix import Phoenix, usual_channel
from ingestd.formats.phoenix_binary.payloads import RATES
from ingestd.formats.phoenix_binary.recording import FORMAT, BinaryRecording
from ingestd.model import Channel, RecordingInfo, Tick

__all__ = ["INSTRUMENT"]

_NAME = re.compile(r"(\d{1,8})_([0-9a-f]{8})_([0-9a-f]{1,2})_([0-9a-f]{8})(\.\w+)", re.ASCII)


class PhoenixBinary(Phoenix):
    """The calibrations and recmeta.json are those that exports come with."""

    name = FORMAT
    data_suffixes = tuple(RATES)
    supplement_readers: ClassVar[SupplementReaders] = {}
    text_suffixes = ()
    companions = ("stats",)

    def claim(self, name: str) -> Claim | None:
        if not (parts := _NAME.fullmatch(name)) or parts[5] not in RATES:
            return None
        serial, start, channel, sequence, suffix = parts.groups()
        turn = Turn(serial, int(start, 16), int(sequence, 16), str(int(channel, 16)))
        stem = f"{serial}_{start}_{sequence}{suffix}"
        return Claim(Role.DATA, stem, self, suffix, levels_up=1, turn=turn)

    def identify(self, head: str) -> str | None:
        return None

    def channel_at(self, header: Any, info: RecordingInfo) -> Channel | None:
        tag = info.inputs.get(str(header["channel"]))
        return usual_channel(tag) if tag else None

    def form_sets(self, files: list[Claimed]) -> list[FileSet]:
        """One sequence number at one rate. A second copy of a channel's file begins another set."""
        copies: dict[Claim, list[Claimed]] = defaultdict(list)
        for file in sorted(files, key=lambda file: file.source.location):
            copies[file.claim].append(file)
        members: dict[tuple[str, int], list[Claimed]] = defaultdict(list)
        for claim, alike in copies.items():
            for number, file in enumerate(alike):
                members[claim.stem, number].append(file)
        return [
            FileSet(
                *own[0],
                parts=tuple(each.source for each in own[1:]),
                turns=tuple(each.claim.turn for each in own if each.claim.turn),
            )
            for own in members.values()
        ]

    def open(self, found: FileSet, tick: Tick, salvage: Salvage) -> Recording:
        return BinaryRecording(found, tick, salvage)


INSTRUMENT = PhoenixBinary()
