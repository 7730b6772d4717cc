"""One band's robust regression. It is done in batches, of which only the weighted sums are kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ingestd.estimator.bands import Band
from ingestd.estimator.sounding import Complex, inverse
from ingestd.model import Values

GROUPS = 20
_HUBER, _CUT_OFF, _FAR_OUT = 1.5, 2.8, 4.6
_HUBER_ROUNDS, _CUTTING_ROUNDS = 10, 2
_SCALE_ROWS = 2000
_FEWEST_WINDOWS = 7
_STRAY_BATCH = 3.0


class Sums(NamedTuple):
    """The first axis is the output: Ex, Ey and perhaps Hz. The second is a group of windows."""

    inputs: Complex
    """Reference by H."""
    outputs: Complex
    """Reference by output."""
    references: Complex
    """Reference by reference, in all groups together."""
    powers: Values
    """Of the residual and of the output, in all groups together."""
    windows: Values

    def solve(self) -> tuple[Complex, Values]:
        """Each output's two coefficients, and their variances by a jackknife over the groups."""
        inputs, outputs = self.inputs.sum(axis=1), self.outputs.sum(axis=1)
        without = _solve(inputs[:, None] - self.inputs, outputs[:, None] - self.outputs)
        is_used = np.abs(self.inputs).sum(axis=(2, 3))[..., None] > 0
        with np.errstate(all="ignore"):
            count = is_used.sum(axis=1)
            mean = np.sum(without, axis=1, where=is_used) / count
            scatter = np.sum(np.abs(without - mean[:, None]) ** 2, axis=1, where=is_used)
            solution = _solve(inputs, outputs)
            solution[self.windows < _FEWEST_WINDOWS] = np.nan
            return solution, scatter * (count - 1) / count


def _solve(inputs: Complex, outputs: Complex) -> Complex:
    return np.asarray((inverse(inputs) * outputs[..., None, :]).sum(axis=-1))


def _median(values: Values) -> Values:
    """Along the last axis, of at most some thousand evenly spread values; NaN is passed over."""
    ordered = np.sort(values[..., :: values.shape[-1] // _SCALE_ROWS | 1], axis=-1)
    middle = np.maximum(0, np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1) // 2
    return np.take_along_axis(ordered, middle, axis=-1)


def _power(values: Complex) -> Values:
    return np.asarray(values.real**2 + values.imag**2)


def regress(outputs: Complex, inputs: Complex, remote: Complex | None, band: Band) -> Sums:
    """Each argument is channels by windows by bins. Only `outputs` may have NaN."""
    _, windows, bins = inputs.shape
    # Each bin gets the same say, however steep the spectrum.
    scale = _median(_power(inputs).sum(axis=0).T).T ** -0.5
    outputs, inputs = ((each * scale).reshape(len(each), -1) for each in (outputs, inputs))
    prior = np.tile(band.weights, windows) * _nearness(inputs)
    if remote is None:
        reference = inputs
    else:
        reference = (remote * scale).reshape(2, -1)
        prior *= _nearness(reference)
    is_known = np.isfinite(outputs) & (outputs != 0)
    outputs, prior = np.where(is_known, outputs, 0), prior * is_known
    conjugate = reference.conj()
    by_input = (conjugate[:, None] * inputs).reshape(4, -1)
    by_output = conjugate * outputs[:, None]
    weights, squares, variance = _robust_weights(outputs, inputs, by_input, by_output, prior)
    weights = np.nan_to_num(weights / variance, posinf=0)
    starts = np.unique(np.arange(GROUPS) * windows // GROUPS) * bins

    def grouped(products: Complex) -> Complex:
        sums = np.zeros((len(outputs), GROUPS, products.shape[-2]), complex)
        sums[:, : len(starts)] = np.add.reduceat(
            weights[:, None] * products, starts, axis=2
        ).swapaxes(1, 2)
        return sums

    by_reference = (conjugate[:, None] * reference).reshape(4, -1)
    return Sums(
        grouped(by_input).reshape(-1, GROUPS, 2, 2),
        grouped(by_output),
        np.asarray(weights @ by_reference.T, complex).reshape(-1, 2, 2),
        np.stack(
            [np.nansum(weights * each, axis=1) for each in (squares, _power(outputs))], axis=1
        ),
        is_known.sum(axis=1) / bins,
    )


def _nearness(fields: Complex) -> Values:
    """Less than 1 where H is far from the bulk, since no residual shows a burst in H."""
    powers = _power(fields)
    weights = 1 / np.maximum(1, (powers / _median(powers)).sum(axis=0) / (2 * _FAR_OUT))
    for _ in range(2):
        spread = inverse((fields * weights**2) @ fields.conj().T)
        distances = ((spread @ fields) * fields.conj()).real.sum(axis=0)
        weights = np.minimum(1, _FAR_OUT * _median(distances) / distances)
    return np.asarray(np.nan_to_num(weights**2))


def _robust_weights(
    outputs: Complex, inputs: Complex, by_input: Complex, by_output: Complex, prior: Values
) -> tuple[Values, Values, Values]:
    """Also each row's squared residual, and their usual size."""
    real_inputs = np.ascontiguousarray(by_input.T).view(float)
    real_outputs = np.ascontiguousarray(by_output.swapaxes(1, 2)).view(float)
    unused = np.where(prior > 0, 0, np.nan)
    # Rows with a huge output would lead the first fit astray.
    powers = _power(outputs) + unused
    weights = prior * np.fmin(1, _FAR_OUT * _median(powers) / powers)
    before, cuts = np.inf, 0
    for done in range(_HUBER_ROUNDS + _CUTTING_ROUNDS):
        solution = _solve(
            (weights @ real_inputs).view(complex).reshape(-1, 2, 2),
            (weights[:, None] @ real_outputs)[:, 0].view(complex),
        )
        squares = _power(outputs - solution @ inputs) + unused
        variance = _median(squares) / np.log(2)
        sizes = np.sqrt(squares / variance)
        is_settled = not (np.abs(variance / before - 1) > 0.01).any()
        if cuts or (done and is_settled) or done >= _HUBER_ROUNDS:
            weights = prior * np.nan_to_num(
                np.exp(-np.exp(_CUT_OFF * (np.minimum(sizes, 9) - _CUT_OFF)))
            )
            if (cuts := cuts + 1) == _CUTTING_ROUNDS:
                break
        else:
            weights = prior * np.fmin(1, _HUBER / sizes)
        before = variance
    return weights, squares, variance


def combine(batches: Sequence[Sums]) -> Sums:
    """A batch that noise has taken over whole counts for little against the others."""
    weights = np.ones((len(batches), len(batches[0].windows)))
    if len(batches) > 2:
        solutions, variances = map(np.array, zip(*(each.solve() for each in batches), strict=True))
        by_batch = np.moveaxis(solutions, 0, -1)
        middle = (_median(by_batch.real) + 1j * _median(by_batch.imag))[..., 0]
        strays, variances = _power(solutions - middle).sum(axis=2), variances.sum(axis=2)
        allowed = _STRAY_BATCH**2 * np.fmax(
            _median(strays.T).T, np.fmin(variances, 100 * _median(variances.T).T)
        )
        weights = np.nan_to_num(np.minimum(1, allowed / strays) ** 4)
    fields = (np.array(field) for field in zip(*batches, strict=True))
    *sums, windows = fields
    return Sums(*(np.einsum("bo,bo...->o...", weights, each) for each in sums), windows.sum(axis=0))  # type: ignore[call-arg]
