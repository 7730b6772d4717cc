"""Telling a fault of the lines from the ground: it is a real matrix, the same at every period."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.estimator.baseline import Table, median
from ingestd.estimator.estimation import directions
from ingestd.estimator.sounding import Complex, inverse
from ingestd.model import Values

_SAME, _SWAP = np.eye(2), np.eye(2)[::-1]
_FIRST, _SECOND = np.diag([-1.0, 1]), np.diag([1.0, -1])
_FEWEST_BANDS, _FEWEST_FITTED_BANDS = 3, 6
_LEAST_DISTORTION = 0.025
_LEAST_TIPPER = 0.03


class Fault(NamedTuple):
    kind: Literal["reversed", "swapped", "gain", "turned", "unknown"]
    components: tuple[str, ...] = ()
    """Swapped ones come in pairs."""
    amount: float = 0
    """A factor, or degrees."""

    @property
    def is_slight(self) -> bool:
        return self.kind in ("gain", "turned")


_ON_E_AND_H = {
    Fault("reversed", ("Ex",)): (_FIRST, _SAME),
    Fault("reversed", ("Ey",)): (_SECOND, _SAME),
    Fault("reversed", ("Hx",)): (_SAME, _FIRST),
    Fault("reversed", ("Hy",)): (_SAME, _SECOND),
    Fault("reversed", ("Ex", "Ey")): (-_SAME, _SAME),
    Fault("reversed", ("Hx", "Hy")): (_SAME, -_SAME),
    Fault("swapped", ("Ex", "Ey")): (_SWAP, _SAME),
    Fault("swapped", ("Hx", "Hy")): (_SAME, _SWAP),
    Fault("swapped", ("Ex", "Ey", "Hx", "Hy")): (_SWAP, _SWAP),
}


class _Lines(NamedTuple):
    """Transfer functions between the sensors as they lie, not between north and east."""

    impedance: Complex
    tipper: Complex
    from_remote: Complex

    @classmethod
    def of(cls, table: Table, azimuths_deg: Sequence[float]) -> "_Lines":
        electric, magnetic = directions(azimuths_deg[:2]), directions(azimuths_deg[2:])
        sizes, errors = (
            np.linalg.norm(each, axis=1) for each in (table.tipper, table.tipper_error)
        )
        is_telling = sizes > np.maximum(_LEAST_TIPPER, 4 * errors)
        return cls(
            electric @ table.impedance @ inverse(magnetic),
            np.where(is_telling[:, None], table.tipper, np.nan)[:, None] @ inverse(magnetic),
            magnetic @ table.from_remote,
        )

    def under(self, on_e: NDArray[Any], on_h: NDArray[Any]) -> "_Lines":
        undo = inverse(on_h)
        return _Lines(on_e @ self.impedance @ undo, self.tipper @ undo, on_h @ self.from_remote)


def _likeness(one: Complex, other: Complex) -> float:
    """1 if every row is the other's times something positive. NaN with too few bands."""
    sizes = np.linalg.norm(one, axis=2) * np.linalg.norm(other, axis=2)
    cosines = (one * other.conj()).sum(axis=2).real / sizes
    return (
        float(median(cosines).min())
        if np.isfinite(cosines[:, 0]).sum() >= _FEWEST_BANDS
        else np.nan
    )


def _candidates(usual: _Lines) -> Iterator[tuple[Fault, _Lines]]:
    for fault, matrices in _ON_E_AND_H.items():
        yield fault, usual.under(*matrices)
    for row, name in enumerate(("Hx", "Hy")):
        on_h = np.tile(_SAME.astype(complex), (len(usual.tipper), 1, 1))
        on_h[:, row] = usual.tipper[:, 0]
        yield (
            Fault("swapped", (name, "Hz")),
            usual.under(_SAME, on_h)._replace(tipper=_SAME[None, [row]] @ inverse(on_h)),
        )


def _fitting(now: _Lines, usual: _Lines, least: float, slack: float) -> list[Fault]:
    """The likeliest first. The tipper and the remote tell apart what the impedance cannot."""
    scores = {fault: list(map(_likeness, now, expected)) for fault, expected in _candidates(usual)}
    fitting = {fault: own for fault, own in scores.items() if own[0] >= least}
    fitting = {
        f: own for f, own in fitting.items() if not any(each < 0.7 for each in own[1:])
    } or fitting
    best = max((own[0] for own in fitting.values()), default=0)
    return [fault for fault, own in fitting.items() if own[0] >= best - slack]


def against_quadrants(window: Table, azimuths_deg: Sequence[float]) -> list[Fault]:
    """With no baseline, all that is known is where the phases of a plain earth lie."""
    plain = window._replace(
        impedance=np.broadcast_to(np.array([[0, 1], [-1, 0]]) * (1 + 1j), window.impedance.shape),
        tipper=window.tipper * np.nan,
        from_remote=np.broadcast_to(_SAME + 0j, window.impedance.shape),
    )
    now, usual = (_Lines.of(each, azimuths_deg) for each in (window, plain))
    return _fitting(now, usual, 0.7, 0.2) if _likeness(now.impedance, usual.impedance) < 0.3 else []


def against_baseline(window: Table, baseline: Table, azimuths_deg: Sequence[float]) -> list[Fault]:
    now, usual = (_Lines.of(each, azimuths_deg) for each in (window, baseline))
    if _likeness(now.impedance, usual.impedance) < 0.6:
        return _fitting(now, usual, 0.85, 0.02) or [Fault("unknown")]
    if _likeness(now.tipper, usual.tipper) < -0.8:
        return [Fault("reversed", ("Hz",))]
    errors = np.hypot(window.impedance_error, baseline.impedance_error / 2).max(axis=(1, 2))
    errors = np.hypot(errors, 0.003 * np.abs(usual.impedance).max(axis=(1, 2)))
    return _distortion(now, usual, errors)


def _real_fit(new: Complex, old: Complex) -> tuple[Values, float]:
    """The real A for which new = A old, and the sum of squares that is left."""
    rows, known = (np.hstack([*each.real, *each.imag]) for each in (new, old))
    matrix = rows @ known.T @ inverse(known @ known.T)
    return matrix, float(((rows - matrix @ known) ** 2).sum())


def _distortion(now: _Lines, usual: _Lines, errors: Values) -> list[Fault]:
    known = np.isfinite(errors + usual.impedance[:, 0, 0])
    if known.sum() < _FEWEST_FITTED_BANDS:
        return []
    new, old = (each.impedance[known] / errors[known, None, None] for each in (now, usual))
    on_e, left_by_e = _real_fit(new, old)
    undo, left_by_h = _real_fit(new.swapaxes(1, 2), old.swapaxes(1, 2))
    on_h, factor = inverse(undo.T), float((new * old.conj()).sum().real / (np.abs(old) ** 2).sum())
    allowed, left_by_factor = 10 * known.sum(), float((np.abs(new - factor * old) ** 2).sum())
    # The remote sees what the coils do, and nothing of the dipoles or the ground.
    seen = median((now.from_remote @ inverse(usual.from_remote)).real)
    is_of_coils = np.abs(seen - on_h).max() < np.abs(seen - _SAME).max() / 2
    if left_by_factor < allowed:  # all alike, which a change of the ground may be too
        is_gain = is_of_coils and abs(factor - 1) > 2 * _LEAST_DISTORTION
        return [Fault("gain", ("Hx", "Hy"), 1 / factor)] if is_gain else []
    allowed = max(allowed, 0.01 * left_by_factor)
    suspects = [(left_by_e, "E", on_e), (left_by_h, "H", on_h)]
    if np.isfinite(seen).all():
        suspects = [suspects[int(is_of_coils)]]
    elif left_by_h < left_by_e / 2:
        suspects.reverse()
    faults = (
        _named(field, matrix)
        for left, field, matrix in suspects
        if left < min(allowed, left_by_factor / 3)
    )
    return list(filter(None, faults))


def _named(field: str, matrix: Values) -> Fault | None:
    gains, turns = (
        np.linalg.norm(matrix, axis=1),
        np.arctan2(matrix[(0, 1), (1, 0)] * (1, -1), matrix.diagonal()),
    )
    names = (f"{field}x", f"{field}y")
    if np.abs(turns).max() > 2 * _LEAST_DISTORTION:
        turned = np.abs(turns) > np.abs(turns).max() / 2
        return Fault(
            "turned",
            tuple(n for n, is_so in zip(names, turned, strict=True) if is_so),
            float(np.degrees(turns[turned].mean())),
        )
    worst = int(np.abs(np.log(gains)).argmax())
    is_uneven = abs(np.log(gains[0] / gains[1])) > _LEAST_DISTORTION
    return Fault("gain", (names[worst],), float(gains[worst])) if is_uneven else None
