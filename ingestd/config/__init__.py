"""The settings: their types and defaults, and reading them with errors that name the key."""

from ingestd.config.loading import CONFIG_VARIABLE, NAME_AN_ARCHIVE, ConfigSource
from ingestd.config.schema import (
    AnyStep,
    ChannelConfig,
    Config,
    ConvertUnits,
    Decimate,
    FillNan,
    FillZeros,
    Notch,
    Period,
    QcConfig,
    RemoveMean,
    RetentionConfig,
    VersionConfig,
)
from ingestd.config.stations import ResolvedStation, channel_keys, named_folders, resolve_station
from ingestd.config.topography import read_topography

__all__ = [
    "CONFIG_VARIABLE",
    "NAME_AN_ARCHIVE",
    "AnyStep",
    "ChannelConfig",
    "Config",
    "ConfigSource",
    "ConvertUnits",
    "Decimate",
    "FillNan",
    "FillZeros",
    "Notch",
    "Period",
    "QcConfig",
    "RemoveMean",
    "ResolvedStation",
    "RetentionConfig",
    "VersionConfig",
    "channel_keys",
    "named_folders",
    "read_topography",
    "resolve_station",
]
