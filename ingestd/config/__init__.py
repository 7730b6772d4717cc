"""The settings: their types and defaults, and reading them with errors that name the key."""

from ingestd.config.loading import ConfigSource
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
    StationConfig,
    VersionConfig,
)
from ingestd.config.topography import read_topography

__all__ = [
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
    "RetentionConfig",
    "StationConfig",
    "VersionConfig",
    "read_topography",
]
