"""Quality figures, units, calibration and filters: arrays in, arrays out."""

from ingestd.signal import filters, traces
from ingestd.signal.battery import fall_in_volts_a_day
from ingestd.signal.continuity import (
    ALL_TIME,
    Bursts,
    Span,
    find_gaps,
    find_overlaps,
    merge_spans,
    tolerance_ns,
)
from ingestd.signal.deconvolution import REACH, WHOLE, deconvolve, without_response
from ingestd.signal.faults import FAULTS, find_faults
from ingestd.signal.quality import Quality, QualityMeter
from ingestd.signal.response import Stage, choose_stage, evaluate
from ingestd.signal.traces import Trace, bridge
from ingestd.signal.units import millivolts_per_unit, unit_label

__all__ = [
    "ALL_TIME",
    "FAULTS",
    "REACH",
    "WHOLE",
    "Bursts",
    "Quality",
    "QualityMeter",
    "Span",
    "Stage",
    "Trace",
    "bridge",
    "choose_stage",
    "deconvolve",
    "evaluate",
    "fall_in_volts_a_day",
    "filters",
    "find_faults",
    "find_gaps",
    "find_overlaps",
    "merge_spans",
    "millivolts_per_unit",
    "tolerance_ns",
    "traces",
    "unit_label",
    "without_response",
]
