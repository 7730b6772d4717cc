"""What a change or a wiring fault means, in the words of an event."""

import json
from typing import Any

from ingestd.archive import Window
from ingestd.clock import iso
from ingestd.estimator import Change, Fault
from ingestd.model import Channel


def change_fields(change: Change) -> dict[str, Any]:
    periods = f"{change.shortest_period:.3g} to {change.longest_period:.3g} s"
    reason = (
        f"at {periods}, the apparent resistivity ({change.mode}) has changed by "
        f"{change.resistivity_percent:+.1f} %"
    )
    if change.moves_phase:
        reason += f", and the phase by {change.phase_degrees:+.1f} degrees"
    else:
        reason += ". No phase has moved, so the cause may also lie at the electrodes or in a gain"
    return {
        "mode": change.mode,
        "shortest_period": float(f"{change.shortest_period:.4g}"),
        "longest_period": float(f"{change.longest_period:.4g}"),
        "resistivity_percent": round(change.resistivity_percent, 2),
        "phase_degrees": round(change.phase_degrees, 2),
        "reason": reason,
    }


def wiring_fields(
    faults: list[Fault], window: Window, amend: str, since_ns: int | None
) -> dict[str, Any]:
    """`since_ns` is by the instrument's clock, and None if no sound window went before."""
    likeliest, *others = faults
    names = [window.channels[c].name for c in likeliest.components if c in window.channels]
    reason = _described(likeliest, window.channels)
    if others:
        reason += f"; or else {' or '.join(_described(f, window.channels) for f in others)}"
    remedy = "Check the lines against the field notes."
    if settings := _settings(likeliest, window.channels):
        section = json.dumps(window.provenance.instrument, ensure_ascii=False)
        where = f"[stations.{section}]"
        if since_ns is not None:
            where = f"[[stations.{section}.epochs]] with from = {iso(since_ns)}"
        remedy += f" If that is so, set {', '.join(settings)} under {where}, and run {amend}."
        remedy += " Once it is mended in the field, that needs an epoch with `until`."
        if since_ns is not None:
            remedy += " An epoch takes whole files: withdraw the one within which the fault began."
    is_scaled = any(channel.scaling is not None for channel in window.channels.values())
    if is_scaled and likeliest.kind == "reversed" and len(likeliest.components) == 2:
        remedy += " Another spam_polarity has the same effect."
    return {
        "fault": likeliest.kind,
        "channel": " ".join(names) or "all",
        "components": list(likeliest.components),
        "reason": reason,
        "remedy": f"{remedy} If the site is just so, give it a `baseline`.",
    }


def _described(fault: Fault, channels: dict[str, Channel]) -> str:
    names = [
        each
        if each not in channels or channels[each].name == each
        else f"{each} ({channels[each].name})"
        for each in fault.components
    ]
    subject = f"{' and '.join(names)} {'seem' if names[1:] else 'seems'}"
    return {
        "reversed": f"{subject} reversed",
        "swapped": f"{subject} swapped",
        "gain": f"{subject} {fault.amount:.3g} times as large as before, at all periods",
        "turned": f"{subject} turned by {fault.amount:.0f} degrees",
        "unknown": "the impedance has changed past anything that the ground does",
    }[fault.kind]


def _settings(fault: Fault, channels: dict[str, Channel]) -> list[str]:
    """In TOML."""
    own = [channels[each] for each in fault.components if each in channels]
    values: list[tuple[Channel, str, object]] = []
    if fault.kind == "reversed":
        values = [(each, "reversed", not each.reversed) for each in own]
    elif fault.kind == "turned":
        values = [
            (each, "azimuth_deg", round((each.azimuth_deg or 0) + fault.amount)) for each in own
        ]
    elif fault.kind == "gain":
        values = [(e, "dipole_m", round(e.dipole_m * fault.amount, 1)) for e in own if e.dipole_m]
    elif fault.kind == "swapped":
        # Each input has the other's line, with all that belongs to that.
        values = [
            (each, key, getattr(other, key))
            for place, each in enumerate(own)
            for other in own[place ^ 1 :][:1]
            for key in ("component", "azimuth_deg", "tilt_deg", "dipole_m", "sensor", "reversed")
            if getattr(other, key) not in (None, getattr(each, key)) or key == "azimuth_deg"
        ]
    return [
        f"channels.{_key(each.name)}.{key} = {json.dumps(value)}" for each, key, value in values
    ]


def _key(name: str) -> str:
    return name if name.isascii() and name.isalnum() else json.dumps(name, ensure_ascii=False)
