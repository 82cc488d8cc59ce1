"""Sorts the steps that a fit leaves over into upsets, which are loads, and misses of the fit at the loop's own moves.

An upset may fall on a move by chance. Where more do than chance allows, the moves disagree with each other: the plant
is not one linear plant, or a load that nobody logged comes with the setpoint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal, special

from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, on_circle
from vrft_agent.tuning.fitting.ctls import Fit
from vrft_agent.tuning.fitting.plant_fit import refit
from vrft_agent.tuning.loads.steps import Step, find_steps, undone
from vrft_agent.tuning.numerics.noise import spread
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

# The plant and the noise model are fitted again up to this often, since steps that were not yet known spoiled both.
_ROUNDS = 3
# A move lasts this many radians at crossover, before and after. The least is this share of the largest.
_NEAR, _LEAST_MOVE = 1.5, 0.06
# Steps matter if they pass this many standard deviations of the residual and, at a move, this share of it.
_OVER_NOISE, _OF_MOVE = 3.0, 0.2
# Upsets fall on moves too often if chance would do that less often than this.
_CHANCE = 0.1


@dataclass(frozen=True, eq=False)
class _Event:
    """Steps that come together. `move` is the size of the one that they fall on, or 0.

    `left` is the most that the fit leaves over in their wake. Where the fit is wrong, steps explain only part of that.
    """

    steps: Sequence[Step]
    move: float
    left: float
    noise: float

    @property
    def matters(self) -> bool:
        upset = np.abs(np.sum([step.effect for step in self.steps], axis=0)).max()
        return bool(max(upset, self.left) > max(_OVER_NOISE * self.noise, _OF_MOVE * self.move))


@dataclass(frozen=True, eq=False)
class Upsets:
    """`events` holds the steps that are loads, in groups that came together.

    `disagreeing` holds a row of the log for each move that the fit misses, where chance is no excuse.
    """

    events: Sequence[Sequence[Step]] = ()
    disagreeing: Sequence[int] = ()

    @property
    def steps(self) -> list[Step]:
        return [step for event in self.events for step in event]


def find_upsets(fit: Fit, bandwidth: float) -> Upsets:
    stretches, upsets = fit.problem.used, Upsets()
    for _ in range(_ROUNDS):
        before, upsets = upsets, _sorted(fit, stretches, int(np.ceil(_NEAR / _crossover(fit, bandwidth))))
        if len(upsets.events) == len(before.events):
            break
        moved = refit(replace(fit.problem, stretches=[undone(s, upsets.steps) for s in stretches]), fit)
        if moved is None:
            break
        fit = refit(moved.problem.whitened(moved.residual), moved) or moved
    return upsets


def _crossover(fit: Fit, bandwidth: float) -> float:
    """The fitted loop's own, or half the `bandwidth` if that is less or there is none. A bad fit can spoil either."""
    num, den = fit.problem.feedback
    below = np.flatnonzero(np.abs(fit.plant.response * on_circle(num) / on_circle(den)) < 1)
    return min(float(FREQUENCIES[below[0]]), bandwidth / 2) if len(below) and below[0] else bandwidth / 2


def _sorted(fit: Fit, stretches: Sequence[Stretch], near: int) -> Upsets:
    found = find_steps(fit, stretches)
    if not any(found):
        return Upsets()
    noise = spread(np.concatenate(fit.residual.noise))
    # In open loop a move is one of u, and is measured by what it does to y.
    scale = 1.0 if fit.problem.controller else max(np.ptp(s.y) / (np.ptp(s.u) or np.inf) for s in stretches)
    sizes = [scale * _travel(stretch, near) for stretch in stretches]
    least, events, moves, covered = _LEAST_MOVE * max(map(np.max, sizes)), list[_Event](), 0, 0
    for stretch, size, steps, residual in zip(stretches, sizes, found, fit.residual.noise, strict=True):
        left = np.abs(ndimage.uniform_filter1d(np.pad(residual, (len(stretch) - len(residual), 0)), near))
        on_move = np.where(size > least, ndimage.maximum_filter1d(size, near), 0.0)
        moves += len(signal.find_peaks(np.r_[0, size, 0], height=least, distance=2 * near + 1)[0])
        covered += int(np.count_nonzero(on_move))
        samples = np.array([(step.row - stretch.start) // stretch.step for step in steps], int)
        for group in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(samples) > near) + 1) if steps else ():
            move, wake = float(on_move[samples[group]].max()), left[samples[group[0]] : samples[group[-1]] + 3 * near]
            events.append(_Event([steps[k] for k in group], move, float(wake.max()) if move else 0.0, noise))
    at_moves = [event for event in events if event.move]
    missed, apart = ([e for e in events if e.matters and bool(e.move) == at_move] for at_move in (True, False))
    chance = special.bdtrc(len(at_moves) - 1, len(at_moves) + len(apart), covered / sum(map(len, stretches)))
    by_chance = chance > _CHANCE and 2 * len(missed) < moves
    loads = [event.steps for event in events if event in apart or (by_chance and event in missed)]
    return Upsets(loads, () if chance > _CHANCE else [event.steps[0].row for event in missed])


def _travel(stretch: Stretch, near: int) -> Array:
    """For each sample, the range that the excitation covers within `near` samples of it."""
    x, width = stretch.excitation, 2 * near + 1
    return np.asarray(ndimage.maximum_filter1d(x, width) - ndimage.minimum_filter1d(x, width))
