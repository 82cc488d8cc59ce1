"""Finds the outputs that a setpoint follows, by forward selection in a regression of its moves on theirs.

The program may scale an output on its way, multiply it by another, or add a third. Near an operating point all of that
is a weighted sum.
"""

from collections.abc import Mapping

import numpy as np

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.screening.rows import finite
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import MIN_STRETCH

# Signals are compared as means of this many rows, so that a row of skew between two columns hardly matters.
_BLOCK = 8
# An output counts if it leaves no more than this share of what the others could not explain.
_EXPLAINS = 0.6
# Together they may leave this share of the setpoint's moves, and with the same weights of its levels.
_LEFT = 0.3
# Below this share, what is left is rounding, or the curve of a product.
_NOTHING = 1e-4
# A setpoint that follows an output moves at least this share as often as the output does.
_AS_OFTEN = 0.5
_MOST_OUTER = 3


def find_cascades(loops: Mapping[str, tuple[Array, Array]]) -> list[tuple[str, str]]:
    """Pairs of an outer and an inner loop, from each loop's setpoint and output."""
    outputs = {name: block_means(u, _BLOCK) for name, (_, u) in loops.items()}
    counts = {name: _count_moves(u) for name, u in outputs.items()}
    pairs = []
    for name, (r, _) in loops.items():
        if (often := _count_moves(setpoint := block_means(r, _BLOCK))) >= MIN_STRETCH:
            others = {other: u for other, u in outputs.items() if other != name and often >= _AS_OFTEN * counts[other]}
            pairs += [(outer, name) for outer in _followed(setpoint, others)]
    return pairs


def _count_moves(x: Array) -> int:
    return int(np.count_nonzero(np.nan_to_num(np.diff(x))))


def _followed(level: Array, levels: Mapping[str, Array]) -> list[str]:
    """Those of the outputs' `levels` that make up the setpoint's, the strongest first."""
    moves = np.diff(level)
    chosen: list[str] = []
    left = 1.0
    while len(chosen) < min(_MOST_OUTER, len(levels)) and left > _NOTHING:
        tried = {name: _fit(moves, np.diff([levels[each] for each in (*chosen, name)]))[1] for name in levels}
        best = min(tried, key=tried.__getitem__)
        if tried[best] > (_EXPLAINS * left if chosen else 1 - _LEFT / _MOST_OUTER):
            break
        chosen, left = [*chosen, best], tried[best]
    if left > _LEFT:
        return []
    causes = np.array([levels[name] for name in chosen])
    apart = level - _fit(moves, np.diff(causes))[0] @ causes
    return chosen if np.nanvar(apart) < _LEFT * np.nanvar(level) else []


def block_means(x: Array, rows: int) -> Array:
    """NaN for a block that holds a missing value or an overflow marker."""
    return np.asarray(finite(x)[: len(x) // rows * rows].reshape(-1, rows).mean(axis=1))


def _fit(target: Array, causes: Array) -> tuple[Array, float]:
    """The weights, and the share of the target's power that they leave, over the rows where all are known."""
    known = np.isfinite(target + causes.sum(axis=0))
    target, causes = target[known], causes[:, known]
    if np.count_nonzero(target) < MIN_STRETCH or not causes.any(axis=1).all():
        return np.zeros(len(causes)), 1.0
    weights = solve(causes @ causes.T, causes @ target)
    return weights, float(np.sum((target - weights @ causes) ** 2) / (target @ target))
