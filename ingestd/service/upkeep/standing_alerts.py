"""Alerts that stand for as long as the archive is in some state, whoever brought that about."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from ingestd.archive import (
    Finding,
    Unchecked,
    Verifier,
    VerifyTask,
    commit_signature,
    note_damage,
    noted_damage,
)
from ingestd.errors import DamagedFileError
from ingestd.model import Tick
from ingestd.service.ingest import Context


class MissingCalibrations:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._lacking: dict[int, list[str]] = {}
        """By `calibration_state`."""

    def run(self, tick: Tick) -> None:
        context, found = self._context, defaultdict[str, set[str]](set)
        is_wanted = context.config.calibration.policy != "ignore"
        files = context.pipeline.catalogue.everything(tick) if is_wanted else ()
        for file in (file for file in files if file.usable):
            live = file.manifest.live
            states, firsts = np.unique(file.manifest.column("calibration_state")[live], True)
            for state, key in zip(states.tolist(), live[firsts], strict=True):
                if state not in self._lacking:
                    with (
                        suppress(DamagedFileError, OSError),
                        context.pipeline.catalogue.reading(file.path) as tsert,
                    ):
                        entry = tsert.manifest.timestep(key)
                        needs = tsert.metadata(entry).missing_calibrations()
                        self._lacking[entry.calibration_state] = [
                            n.keys[0] for n in needs if n.awaited
                        ]
                if file.series and (keys := self._lacking.get(state)):
                    found[file.series.label].update(keys)
        for alert in context.alerts.open("calibration.missing"):
            if alert.subject[0] not in found:
                context.alerts.clear(alert.event, *alert.subject)
        for station, lacking in found.items():
            context.alerts.raise_(
                "calibration.missing",
                station,
                log=False,  # it was, for each set
                set=None,
                station=station,
                calibrations=sorted(lacking),
                reason=f"timesteps lack the calibration of {', '.join(sorted(lacking))}",
            )


def follow_noted_damage(context: Context, tick: Tick) -> None:
    """A file that has changed since the finding may have been restored, and is checked again."""
    root = context.config.root
    with Verifier(tick) as verifier:
        for note in noted_damage(root):
            if note.signature == commit_signature(path := root / note.name):
                continue
            keys = None if note.key is None else (note.key,)
            found = list(verifier.check(VerifyTask(path, quick=False, keys=keys)))
            if keys and not any(isinstance(each, Finding) for each in found):
                found = list(verifier.check(VerifyTask(path, quick=False)))
            if not any(isinstance(each, Unchecked) for each in found):
                note_damage(path, next((f for f in found if isinstance(f, Finding)), None))
    raise_noted_damage(context)


def raise_noted_damage(context: Context) -> None:
    findings = {note.finding.file: note.finding for note in noted_damage(context.config.root)}
    for alert in context.alerts.open("archive.damaged"):
        if alert.subject[1:] and alert.subject[0] not in findings:
            context.alerts.clear(alert.event, *alert.subject)
    for file, finding in findings.items():
        if file not in context.damaged:
            context.alerts.raise_(
                "archive.damaged",
                file,
                "noted",
                file=file,
                timestep=finding.timestep,
                reason=finding.reason,
                remedy=finding.remedy,
            )
