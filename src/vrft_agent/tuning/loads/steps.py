"""Load steps that nothing measured, found one at a time by a matched filter on the whitened residual.

The method is orthogonal matching pursuit. The steps then become a load like any other, whose response is free. So the
estimates lose the upsets, and do not learn from them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from vrft_agent.tuning.fitting.ctls import Residual
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import spread
from vrft_agent.tuning.numerics.polynomials import delayed, filtered
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

# A step is real at this many standard errors. More steps than this in a stretch are its noise.
_REAL, _MOST = 5.0, 40


@dataclass(frozen=True)
class Step:
    """From `row` of the log on, `size` is added to the plant's input, or else to y.

    `strength` is that size in standard errors.
    """

    row: int
    size: float
    at_input: bool
    strength: float


def find_steps(fit: Fit, residual: Residual) -> list[list[Step]]:
    """For each stretch, in order of time. The `residual` is the fit's own, or that from before steps were `undone`."""
    plant, problem, stretches = fit.plant, fit.problem, fit.problem.used
    gamma, den = plant.characteristic(*problem.feedback), problem.feedback[1]
    paths = np.convolve(den, plant.den), delayed(np.convolve(den, plant.num), plant.delay)
    step = problem.weights[0].apply(np.ones(max(map(len, stretches))))
    shapes = np.array([filtered(path, gamma, step) for path in paths])
    lengths = [len(s) - (0 if s.at_rest else problem.skip) for s in stretches]
    found = []
    for stretch, left in zip(stretches, np.split(residual.weighted, np.cumsum(lengths)[:-1]), strict=True):
        matches = sorted(_matches(left, shapes[:, : len(left)], np.sqrt(fit.variance)))
        first = stretch.rows.stop - stretch.step * len(left)
        errors = np.sqrt(fit.variance / np.cumsum(shapes**2, axis=1))
        found.append(
            [
                Step(first + stretch.step * at, size, bool(kind), float(abs(size) / errors[kind, len(left) - 1 - at]))
                for at, kind, size in matches
            ]
        )
    return found


def with_steps(stretch: Stretch, steps: Sequence[Step]) -> Stretch:
    """With one more load for the steps at the input, and one for those in y, if there are such."""
    levels = [_level(stretch, steps, kind) for kind in sorted({step.at_input for step in steps})]
    return replace(stretch, loads=np.vstack([stretch.channels, *levels])) if steps else stretch


def undone(stretch: Stretch, steps: Sequence[Step]) -> Stretch:
    """With the u and y of the plant itself."""
    return replace(stretch, u=stretch.u + _level(stretch, steps, True), y=stretch.y - _level(stretch, steps, False))


def _level(stretch: Stretch, steps: Sequence[Step], at_input: bool) -> Array:
    rows, level = stretch.start + stretch.step * np.arange(len(stretch)), np.zeros(len(stretch))
    for step in steps:
        if step.at_input == at_input and step.row > stretch.start:
            level[np.searchsorted(rows, step.row) :] += step.size
    return level


def _matches(residual: Array, shapes: Array, noise: float) -> list[tuple[int, int, float]]:
    """From which sample, which of the shapes, and how large."""
    norms = np.sqrt(np.cumsum(shapes**2, axis=1))[:, ::-1]
    # Of a step in the last rows too little shows to give its size.
    norms[norms < norms[:, :1] / _REAL] = np.inf
    places: list[tuple[int, int]] = []
    columns, sizes, left = np.empty((0, len(residual))), np.empty(0), residual
    while len(places) < _MOST:
        scores = signal.fftconvolve(left[None], shapes[:, ::-1], axes=1)[:, len(left) - 1 :] / norms
        # Where steps are many, they are much of what the noise model calls noise. The scores between them tell.
        errors = np.array([[max(spread(row), noise / 2)] for row in scores])
        real = np.abs(scores) * (np.abs(scores) > _REAL * errors)
        if not real.any():
            break
        kind, start = map(int, np.unravel_index(real.argmax(), real.shape))
        places.append((start, kind))
        columns = np.vstack([columns, delayed(shapes[kind], start)[: len(left)]])
        sizes = solve(columns @ columns.T, columns @ residual)
        left = residual - sizes @ columns
    return [(*place, size) for place, size in zip(places, sizes.tolist(), strict=True)]
