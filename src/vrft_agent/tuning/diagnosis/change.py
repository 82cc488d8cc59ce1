"""Change-point detection: whether the plant changed inside the data, and from which row they describe it as it is.

A score test, at each of some points in time, for a step in the plant's gain and dead time. Together those two can move
the response at crossover in any direction.
"""

import math
from dataclasses import dataclass

import numpy as np

from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.plant_fit import gain_direction
from vrft_agent.tuning.loads.upsets import Upsets
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.terms.data import Array

# A change counts when it moves the response at crossover by this share, and by this many standard errors.
_LARGE, _SURE = 0.25, 3.8
_CHANGE_POINTS = 24
# Where a change cannot be measured to this share, one side holds no move, and a load there would pass for a change.
_CHANGE_RESOLUTION = 0.3
# Another row is as plausible as the likeliest if the change there shows at this share of the strength.
_PLAUSIBLE = 0.9


@dataclass(frozen=True)
class Change:
    """The plant changed by the share `size`, which is `strength` standard errors, from row `earliest` to `row`."""

    earliest: int
    row: int
    size: float
    strength: float


def find_change(fit: Fit, bandwidth: float) -> Change | None:
    # More gain by 100%, and more dead time by a radian at crossover, which lies at about half the bandwidth.
    directions = np.array([gain_direction(fit), np.eye(len(fit.parameters))[0] * 2 / bandwidth])
    rows = fit.problem.rows
    splits = np.linspace(0, len(rows), _CHANGE_POINTS, endpoint=False).astype(int)[1:]
    table = np.vstack([fit.residual.jacobian, fit.residual.weighted]) / np.sqrt(fit.variance)
    products = np.array([block @ block.T for block in np.split(table, splits, axis=1)])
    later, found = np.cumsum(products[::-1], axis=0)[::-1], []
    for block, (split, late) in enumerate(zip(splits, later[1:], strict=True), 1):
        information, score = _step_between(later[0], late, directions)
        step = solve(information, score)
        size, strength = float(np.linalg.norm(step)), float(np.sqrt(step @ score))
        if size > _LARGE and strength > _SURE:
            strength /= _scatter(products, block, directions)
        if size > _LARGE and strength > max(_SURE, size / _CHANGE_RESOLUTION):
            found.append(Change(int(rows[split]), int(rows[split]), size, strength))
    if not found:
        return None
    best = max(found, key=lambda change: change.strength)
    plausible = [change.row for change in found if change.strength >= _PLAUSIBLE * best.strength]
    return Change(min(plausible), max(plausible), best.size, best.strength)


def missed_since(upsets: Upsets) -> Change | None:
    """A change that is too large for a test of first order shows as a fit that misses just the latest moves."""
    return None if upsets.since is None else Change(upsets.since, upsets.since, math.inf, 0.0)


def _scatter(products: Array, split: int, directions: Array) -> float:
    """How many times more than noise explains the moves on each side of the split differ among themselves."""
    information, scores = directions @ products[:, :-1, :-1] @ directions.T, products[:, -1, :-1] @ directions.T
    telling = information[:, 0, 0] > information[:, 0, 0].mean() / 2
    sides = [side for side in np.split(np.arange(len(products)), [split]) if telling[side].any()]
    apart = [[block] for block in np.flatnonzero(telling).tolist()]

    def explained(groups: list[list[int]]) -> float:
        totals = ((information[group].sum(axis=0), scores[group].sum(axis=0)) for group in groups)
        return sum(float(score @ solve(gram, score)) for gram, score in totals)

    spare = len(directions) * (len(apart) - len(sides))
    excess = explained(apart) - explained([side[telling[side]].tolist() for side in sides])
    return math.sqrt(max(excess / spare, 1.0)) if spare > 0 else 1.0


def _step_between(whole: Array, late: Array, directions: Array) -> tuple[Array, Array]:
    """Normal equations for a step in the late part, less what a change of the parameters throughout would explain.

    Each part is given as the products of the Jacobian's rows and, last, the residual.
    """
    overlap = directions @ late[:-1]
    shared = solve(whole[:-1, :-1], overlap[:, :-1].T).T
    return (overlap[:, :-1] @ directions.T - shared @ overlap[:, :-1].T), overlap[:, -1] - shared @ whole[:-1, -1]
