"""Where the configuration and the stored data disagree."""

from collections import Counter, defaultdict
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from typing import NamedTuple

from msgspec import Struct

from ingestd.archive.catalogue import ArchiveFile, Catalogue
from ingestd.archive.correct.scope import Selected, described
from ingestd.archive.layout import Kind, Series
from ingestd.archive.write import differences_under, place_stored
from ingestd.config import Config, ResolvedStation, channel_keys, read_topography
from ingestd.errors import BadDataError, DamagedFileError
from ingestd.model import Tick, sha256_hex

_MOST_SHOWN = 3


class FileDrift(Struct, frozen=True):
    """What was found in one file. It stands while the settings do, and the file only grows."""

    settings: str
    mark: str
    matched: tuple[tuple[str, ...], ...] = ()
    """The sections, and sections with a channel's key, that apply to some timestep."""
    keys_by_difference: dict[str, tuple[int, ...]] = {}


class Drift(NamedTuple):
    stations: dict[Series, Counter[str]]
    """By station, with no rate: how many timesteps differ in each way."""
    unmatched: list[str]
    """The keys in the configuration that apply to no timestep."""

    def reason(self, station: Series) -> str:
        ways = self.stations[station]
        shown = "; ".join(text for text, _ in ways.most_common(_MOST_SHOWN))
        more = "; and more" if len(ways) > _MOST_SHOWN else ""
        return f"the configuration differs from {ways.total()} of its timesteps: {shown}{more}"


def settings_digest(config: Config) -> str:
    files = [
        each.topography
        for s in config.stations.values()
        for each in (s, *s.epochs)
        if each.topography
    ]
    rest = (
        config.metadata,
        config.calibration.spam_polarity,
        [read_topography(path) for path in files],
    )
    return sha256_hex(ascii((config.placing, rest)).encode())


def find_drift(
    catalogue: Catalogue,
    config: Config,
    known: MutableMapping[str, FileDrift],
    tick: Tick,
    just_stored: Mapping[str, ResolvedStation] | None = None,
) -> Drift:
    """`known` spares reading again what was compared before, and is brought up to date.

    Nor are those read that were `just_stored` under these settings; they go by their documents.
    """
    settings, matched = settings_digest(config), set[tuple[str, ...]]()
    stations: dict[Series, Counter[str]] = defaultdict(Counter)
    files = {file.place: file for file in catalogue.everything(tick) if file.series}
    for name in known.keys() - files.keys():
        del known[name]
    for name, file in files.items():
        assert file.series
        before = known.get(name)
        if not before or (before.settings, before.mark) != (settings, file.manifest.mark()):
            with suppress(DamagedFileError, FileNotFoundError):
                known[name] = _compare(
                    catalogue, config, file, settings, before, just_stored or {}, tick
                )
        if found := known.get(name):
            matched.update(found.matched)
            for text, keys in found.keys_by_difference.items():
                stations[file.series._replace(rate="")][text] += len(keys)
    return Drift(dict(stations), _unmatched(config, matched) if files else [])


def _compare(
    catalogue: Catalogue,
    config: Config,
    file: ArchiveFile,
    settings: str,
    before: FileDrift | None,
    just_stored: Mapping[str, ResolvedStation],
    tick: Tick,
) -> FileDrift:
    assert file.series
    if not before or before.settings != settings or file.manifest.rows_since(before.mark) is None:
        before = FileDrift(settings, "")
    changed = file.manifest.keys_changed_since(before.mark).tolist()
    standing = set(file.manifest.live.tolist()) - set(changed)
    keys_of = defaultdict(
        list,
        {
            text: [k for k in keys if k in standing]
            for text, keys in before.keys_by_difference.items()
        },
    )
    matched = set(before.matched)
    fresh = {key: just_stored.get(file.manifest.timestep(key).document) for key in changed}
    for station in filter(None, fresh.values()):
        matched.update(_matches(station))
    unknown = [key for key in changed if not fresh[key]]
    for entry, old in described(catalogue, Selected(file, file.series, unknown), tick):
        try:
            placement = place_stored(old, config)
        except BadDataError as error:
            keys_of[error.reason].append(entry.key)
            continue
        matched.update(_matches(placement.station))
        found = differences_under(old, placement)
        if found and entry.kind == Kind.TIMESTEP:
            keys_of[", ".join(found)].append(entry.key)
    differing = {text: tuple(keys) for text, keys in keys_of.items() if keys}
    return FileDrift(settings, file.manifest.mark(), tuple(sorted(matched)), differing)


def _matches(station: ResolvedStation) -> set[tuple[str, ...]]:
    return {*((key,) for key in station.sections), *station.channel_keys}


def _unmatched(config: Config, matched: set[tuple[str, ...]]) -> list[str]:
    found = []
    for key, section in config.stations.items():
        # A limit on silence may be set under a station's name, and has an alert of its own.
        is_only_a_limit = section == type(section)(
            silent_after_seconds=section.silent_after_seconds
        )
        if (key,) in matched:
            found += [
                f'stations."{key}".channels.{c}'
                for c in channel_keys(section)
                if (key, c) not in matched
            ]
        elif not is_only_a_limit:
            found.append(f'stations."{key}"')
    return found
