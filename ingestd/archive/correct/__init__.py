"""Undoing mistakes without the sources: amend, withdraw, reinstate, revert and history."""

from ingestd.archive.correct.amend import (
    Amendment,
    Wishes,
    amendment_of,
    carry_out,
    in_working_order,
    plan_amendments,
    refusing_collisions,
    select_to_amend,
)
from ingestd.archive.correct.calibrations import (
    SHORT_ID,
    decided,
    find_calibration,
    find_calibrations,
)
from ingestd.archive.correct.decisions import (
    Planner,
    plan_steps,
    reinstating,
    reverting,
    take_steps,
    withdrawing,
)
from ingestd.archive.correct.drift import FileDrift, find_drift, settings_digest
from ingestd.archive.correct.history import HistoryRow, calibration_history, timestep_history
from ingestd.archive.correct.reconciling import Tidied, reconcile, settle
from ingestd.archive.correct.scope import (
    Outcome,
    Scope,
    Selected,
    described,
    in_commits,
    sample_bytes,
    select,
)

__all__ = [
    "SHORT_ID",
    "Amendment",
    "FileDrift",
    "HistoryRow",
    "Outcome",
    "Planner",
    "Scope",
    "Selected",
    "Tidied",
    "Wishes",
    "amendment_of",
    "calibration_history",
    "carry_out",
    "decided",
    "described",
    "find_calibration",
    "find_calibrations",
    "find_drift",
    "in_commits",
    "in_working_order",
    "plan_amendments",
    "plan_steps",
    "reconcile",
    "refusing_collisions",
    "reinstating",
    "reverting",
    "sample_bytes",
    "select",
    "select_to_amend",
    "settings_digest",
    "settle",
    "take_steps",
    "timestep_history",
    "withdrawing",
]
