"""Load steps that nothing measured, found one at a time by a matched filter on the whitened residual (matching pursuit).

They then become a load like any other, whose response is free. So the estimates lose the upsets, and do not learn from
them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

from vrft_agent.tuning.fitting.ctls import Fit
from vrft_agent.tuning.fitting.plant_fit import refit
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import WHITE, spread
from vrft_agent.tuning.numerics.polynomials import delayed, filtered
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

# A step is real at this many standard errors. More steps than this in a stretch are its noise.
_REAL, _MOST = 5.0, 40
# The plant and the noise model are fitted again this often, since steps that were not yet known spoiled both.
_ROUNDS = 3
# A step is at a move if it comes within this many radians, at the loop's bandwidth, of the error that the move causes.
_NEAR = 3.0


@dataclass(frozen=True)
class Step:
    """From `row` of the log on, `size` is added to the plant's input, or else to y.

    One `at_move` upset y less than the setpoint did at the time. A fault of the model would look the same.
    """

    row: int
    size: float
    at_input: bool
    at_move: bool


def find_steps(fit: Fit, bandwidth: float) -> list[Step]:
    """In order of time."""
    problem, steps = fit.problem, list[Step]()
    for _ in range(_ROUNDS):
        before, steps = steps, _pursue(fit, problem.used, bandwidth)
        apart = [step for step in steps if not step.at_move]
        if len(apart) == sum(not step.at_move for step in before):
            break
        moved = refit(replace(fit.problem, stretches=[_undone(s, apart) for s in problem.stretches]), fit)
        if moved is None:
            break
        fit = refit(moved.problem.whitened(moved.residual), moved) or moved
    return steps


def with_steps(stretches: Sequence[Stretch], steps: Sequence[Step]) -> list[Stretch]:
    """With one more load for the steps at the input, and one for those in y, if there are such."""
    kinds = sorted({step.at_input for step in steps})
    return [replace(s, loads=np.vstack([s.channels, *(_level(s, steps, kind) for kind in kinds)])) for s in stretches]


def _level(stretch: Stretch, steps: Sequence[Step], at_input: bool) -> Array:
    rows, level = stretch.start + stretch.step * np.arange(len(stretch)), np.zeros(len(stretch))
    for step in steps:
        if step.at_input == at_input and step.row > stretch.start:
            level[np.searchsorted(rows, step.row) :] += step.size
    return level


def _undone(stretch: Stretch, steps: Sequence[Step]) -> Stretch:
    return replace(stretch, u=stretch.u + _level(stretch, steps, True), y=stretch.y - _level(stretch, steps, False))


def _pursue(fit: Fit, stretches: Sequence[Stretch], bandwidth: float) -> list[Step]:
    """In these stretches, which still hold every step, under the plant and the noise model of `fit`."""
    plant, problem = fit.plant, fit.problem
    gamma, den = plant.characteristic(*problem.feedback), problem.feedback[1]
    paths = np.convolve(den, plant.den), delayed(np.convolve(den, plant.num), plant.delay)
    plain = np.array([filtered(path, gamma, np.ones(max(map(len, stretches)))) for path in paths])
    shapes = np.array([filtered(problem.weights[0].num, WHITE, row) for row in plain])
    as_logged = problem.used == stretches
    residual = fit.residual if as_logged else replace(problem, stretches=stretches).residual(plant)
    lengths = [len(s) - (0 if s.at_rest else problem.skip) for s in stretches]
    steps = []
    for stretch, left in zip(stretches, np.split(residual.weighted, np.cumsum(lengths)[:-1]), strict=True):
        found = _matches(left, shapes[:, : len(left)], np.sqrt(fit.variance))
        if not found:
            continue
        moved = stretch.centred().excitation
        error = filtered(paths[0], gamma, moved) if problem.controller else np.diff(moved, prepend=0) * np.ptp(plain[1])
        nearby = ndimage.maximum_filter1d(np.abs(error), 2 * round(_NEAR / bandwidth) + 1)
        for kind, start, size in found:
            sample = start + len(stretch) - len(left)
            felt = slice(sample, sample + 1 + kind * plant.delay)
            at_move = abs(size) * np.abs(plain[kind]).max() < nearby[felt].max()
            steps.append(Step(stretch.start + stretch.step * sample, size, bool(kind), bool(at_move)))
    return sorted(steps, key=lambda step: step.row)


def _matches(residual: Array, shapes: Array, noise: float) -> list[tuple[int, int, float]]:
    """Which of the shapes, from which sample and how large."""
    norms = np.sqrt(np.cumsum(shapes**2, axis=1))[:, ::-1]
    places: list[tuple[int, int]] = []
    columns, sizes, left = np.empty((0, len(residual))), np.empty(0), residual
    while len(places) < _MOST:
        scores = signal.fftconvolve(left[None], shapes[:, ::-1], axes=1)[:, len(left) - 1 :]
        scores = np.where(norms > 1e-6 * norms.max(), scores / norms, 0.0)
        # Where steps are many, they are most of what the noise model calls noise. The scores between them tell.
        errors = np.clip([spread(row) for row in scores], noise / _REAL, None)
        kind, start = np.unravel_index(np.argmax(np.abs(scores) * (np.abs(scores) > _REAL * errors[:, None])), scores.shape)
        if not abs(scores[kind, start]) > _REAL * errors[kind]:
            break
        places.append((int(kind), int(start)))
        columns = np.vstack([columns, delayed(shapes[kind], int(start))[: len(left)]])
        sizes = solve(columns @ columns.T, columns @ residual)
        left = residual - sizes @ columns
    return [(*place, size) for place, size in zip(places, sizes.tolist(), strict=True)]
