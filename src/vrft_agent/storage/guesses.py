"""Guesses each output as a PID would compute it, so that only what the guess misses need be stored.

The noise in u is the noise in y, through the controller. Where the rows are the block's own scans, the guess misses by
a rounding error. The order of the operations is part of the stored format: it must give the same bits everywhere.
"""

from collections.abc import Sequence
from itertools import pairwise

# A fit is repeated this often, on the rows that it missed by no more than this many times the median. That sheds
# the rows in manual or at a limit.
_ROUNDS, _ORDINARY = 6, 3.0
# Beyond this, or where a value is missing, the guess is 0. A float32 can hold anything smaller.
_LARGEST = 1e38


def terms_of(r: Sequence[float], y: Sequence[float], *others: Sequence[float]) -> list[list[float]]:
    """The error, and the last two changes of each signal. One list for each term."""
    terms = [[setpoint - measured for setpoint, measured in zip(r, y, strict=True)]]
    for signal in (r, y, *others):
        changes = [0.0, *(after - before for before, after in pairwise(signal))]
        terms += [changes, [0.0, *changes[:-1]]]
    return terms


def fit_weights(u: Sequence[float], terms: Sequence[Sequence[float]]) -> list[float] | None:
    """The weights of the output's last change and of each term. None if the output hardly ever moves."""
    import numpy as np

    with np.errstate(all="ignore"):
        moves = np.diff(u, prepend=np.nan)
        table = np.column_stack([np.roll(moves, 1), *terms, moves])
        table = kept = table[(np.abs(table) < _LARGEST).all(axis=1) & (moves != 0)]
        if len(table) < table.shape[1]:
            return None
        for _ in range(_ROUNDS):
            weights = np.linalg.lstsq(kept[:, :-1], kept[:, -1], rcond=None)[0]
            misses = np.abs(table[:, :-1] @ weights - table[:, -1])
            kept = table[~(misses > _ORDINARY * np.median(misses))]
    return [float(weight) for weight in weights]


class Guesser:
    """`guess` and `learn` take turns, row by row."""

    def __init__(self, weights: Sequence[float], terms: Sequence[Sequence[float]]) -> None:
        pushes = [0.0] * len(terms[0])
        for weight, term in zip(weights[1:], terms, strict=True):
            pushes = [push + weight * value for push, value in zip(pushes, term, strict=True)]
        self._pushes, self._memory = iter(pushes), weights[0]
        self._last = self._change = 0.0

    def guess(self) -> float:
        guess = self._last + (next(self._pushes) + self._memory * self._change)
        return guess if abs(guess) < _LARGEST else 0.0

    def learn(self, output: float) -> None:
        self._last, self._change = output, output - self._last
