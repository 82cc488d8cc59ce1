"""Sorts the steps that a fit leaves over into upsets, which are loads, and misses of the fit at the loop's own moves.

An upset may fall on a move by chance. Where more do than chance allows, the moves disagree with each other: the plant
is not one linear plant, or a load that nobody logged comes with the setpoint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from vrft_agent.tuning.fitting.ctls import Residual
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.plant_fit import refit_with_noise
from vrft_agent.tuning.loads.steps import Step, find_steps, undone
from vrft_agent.tuning.numerics.noise import spread, travel
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, on_circle
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch, runs

# The plant and the noise model are fitted again up to this often, since steps that were not yet known spoiled both.
_ROUNDS = 3
# A move lasts this many radians at crossover, before and after, and at least this many samples. The least is this share
# of the largest.
_NEAR, _FEWEST_SAMPLES, _LEAST_MOVE = 2.0, 9, 0.06
# Steps matter if the residual after them passes this many standard deviations and, at a move, this share of it.
_OVER_NOISE, _OF_MOVE = 2.5, 0.15
# Upsets fall on moves too often if chance would do that less often than this, within any of these shares of that time.
_CHANCE, _CLOSER = 0.05, (1, 1 / 3, 1 / 9)


@dataclass(frozen=True, eq=False)
class _Event:
    """Steps that come together, from the sample `first` to the `last`. `moves` holds the largest near them."""

    steps: Sequence[Step]
    first: int
    last: int
    moves: Array
    matters: bool

    @property
    def move(self) -> float:
        return float(self.moves[0])


@dataclass(frozen=True, eq=False)
class Upsets:
    """`events` holds the steps that are loads, in groups that came together.

    `disagreeing` holds a row of the log for each move that the fit misses, where chance is no excuse. Where those
    are just the latest moves, `since` is a row before the first of them.
    """

    events: Sequence[Sequence[Step]] = ()
    disagreeing: Sequence[int] = ()
    since: int | None = None

    @property
    def steps(self) -> list[Step]:
        return [step for event in self.events for step in event]


def find_upsets(fit: Fit, bandwidth: float) -> Upsets:
    stretches, residual, upsets = fit.problem.used, fit.residual, Upsets()
    for _ in range(_ROUNDS):
        near = max(round(_NEAR / _crossover(fit, bandwidth)), _FEWEST_SAMPLES)
        before, upsets = upsets, _sorted(fit, stretches, residual, near)
        if len(upsets.events) == len(before.events):
            break
        moved = refit_with_noise(replace(fit.problem, stretches=[undone(s, upsets.steps) for s in stretches]), fit)
        if moved is None:
            break
        fit = moved
        residual = replace(fit.problem, stretches=stretches).residual(fit.plant)
    return upsets


def _crossover(fit: Fit, bandwidth: float) -> float:
    """The fitted loop's own, or half the `bandwidth` if that is less or there is none. A bad fit can spoil either."""
    num, den = fit.problem.feedback
    below = np.flatnonzero(np.abs(fit.plant.response * on_circle(num) / on_circle(den)) < 1)
    return min(float(FREQUENCIES[below[0]]), bandwidth / 2) if len(below) and below[0] else bandwidth / 2


def _sorted(fit: Fit, stretches: Sequence[Stretch], residual: Residual, near: int) -> Upsets:
    """The `stretches` and their `residual` hold every step, although some may have been undone for the `fit`."""
    found = find_steps(fit, residual)
    if not any(found):
        return Upsets()
    # In open loop a move is one of u, and is measured by what it does to y.
    scale = 1.0 if fit.problem.controller else max(np.ptp(s.y) / (np.ptp(s.u) or np.inf) for s in stretches)
    # Row k holds the size of the move, if any, within the kth of ever shorter times of each sample.
    moves = scale * np.hstack([[travel(s.moves, max(round(near * share), 1)) for share in _CLOSER] for s in stretches])
    moves[moves < _LEAST_MOVE * moves.max()] = 0
    events = _events(fit, residual, found, moves, near)
    apart = [event for event in events if event.matters and not event.move]
    missed = [event for event in events if event.matters and event.move]
    hits = np.sum([np.zeros(len(moves), bool), *(event.moves > 0 for event in events)], axis=0)
    chances = special.bdtrc(hits - 1, hits[0] + len(apart), (moves > 0).mean(axis=1))
    spans = runs(moves[0] > 0)
    if chances.min() < _CHANCE:
        odd = [any(start <= event.last and event.first < stop for event in missed) for start, stop in spans]
        rows = np.concatenate([np.arange(s.rows.start, s.rows.stop, s.step) for s in stretches])
        latest = any(odd) and not odd[0] and odd == sorted(odd)
        since = int(rows[max(spans[odd.index(True)][0] - near, 0)]) if latest else None
        return Upsets([event.steps for event in apart], [event.steps[0].row for event in missed], since)
    # A miss at the latest move, or at many, may be a plant that has changed, which must not be explained away.
    excused = [event for event in missed if event.last < spans[-1][0] and 2 * len(missed) < len(spans)]
    return Upsets([event.steps for event in events if event in (*apart, *excused)])


def _events(fit: Fit, residual: Residual, found: list[list[Step]], moves: Array, near: int) -> list[_Event]:
    """Samples are counted through all the stretches."""
    noise, events, offset = spread(np.concatenate(fit.residual.noise)), [], 0
    for stretch, steps, left in zip(fit.problem.used, found, residual.noise, strict=True):
        # What comes and goes within a move is its timing, as between the rows of a slow log or an analyser's cycles.
        lasting = np.abs(ndimage.uniform_filter1d(np.pad(left, (len(stretch) - len(left), 0)), near))
        samples = np.array([(step.row - stretch.start) // stretch.step for step in steps], int)
        for group in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(samples) > near) + 1) if steps else ():
            first, last = samples[group[[0, -1]]].tolist()
            sizes, upset = moves[:, offset + samples[group]].max(axis=1), lasting[first : last + 2 * near].max()
            matters = bool(upset > max(_OVER_NOISE * noise, _OF_MOVE * sizes[0]))
            events.append(_Event([steps[k] for k in group], offset + first, offset + last, sizes, matters))
        offset += len(stretch)
    return events
