"""Undoing mistakes without the sources: amend, withdraw, reinstate, revert and history."""

from ingestd.archive.correct.amend import Wishes, carry_out, plan_amendments, select_to_amend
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
from ingestd.archive.correct.reconcile import Tidied, reconcile, settle
from ingestd.archive.correct.scope import Outcome, Scope, Selected, described, in_commits, select

__all__ = [
    "SHORT_ID",
    "FileDrift",
    "HistoryRow",
    "Outcome",
    "Planner",
    "Scope",
    "Selected",
    "Tidied",
    "Wishes",
    "calibration_history",
    "carry_out",
    "decided",
    "described",
    "find_calibration",
    "find_calibrations",
    "find_drift",
    "in_commits",
    "plan_amendments",
    "plan_steps",
    "reconcile",
    "reinstating",
    "reverting",
    "select",
    "select_to_amend",
    "settings_digest",
    "settle",
    "take_steps",
    "timestep_history",
    "withdrawing",
]
