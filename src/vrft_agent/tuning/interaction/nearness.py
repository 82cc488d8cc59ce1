"""Which signals of a large site are worth a closer look for each loop: those that move with its own."""

from collections.abc import Mapping, Sequence

import numpy as np

from vrft_agent.tuning.interaction.cascades import block_means
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.member import Neighbour

# Signals are compared as the changes of their means over so many blocks, to serve quick loops and slow ones.
_BLOCKS = (4000, 500, 100)


def nearest(
    loops: Mapping[str, Neighbour], signals: Mapping[str, Array], most_loops: int, most_signals: int
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """For each loop, the other loops and the signals with the most significant correlation. All share their rows."""
    names, others = list(loops), list(signals)
    if len(names) <= most_loops + 1 and len(others) <= most_signals:
        return {name: [other for other in names if other != name] for name in names}, dict.fromkeys(names, others)
    count = 3 * len(names)
    scores = _scores([*(x for each in loops.values() for x in each), *signals.values()], count)
    scores = scores.reshape(len(names), 3, -1).max(axis=1)
    of_loops = scores[:, :count].reshape(len(names), -1, 3).max(axis=2)
    np.fill_diagonal(of_loops, -1)
    return (
        {name: _best(names, row, min(most_loops, len(names) - 1)) for name, row in zip(names, of_loops, strict=True)},
        {name: _best(others, row, most_signals) for name, row in zip(names, scores[:, count:], strict=True)},
    )


def _best(names: Sequence[str], scores: Array, count: int) -> list[str]:
    return [names[index] for index in np.argsort(-scores, kind="stable")[:count].tolist()]


def _scores(signals: Sequence[Array], count: int) -> Array:
    """Of the first `count` signals with all, in standard errors of a correlation, up to a block apart."""
    scores = np.zeros((count, len(signals)))
    for blocks in _BLOCKS:
        moves = np.array([_moves(x, max(len(x) // blocks, 1)) for x in signals])
        for first, second in ((moves, moves), (moves[:, 1:], moves[:, :-1]), (moves[:, :-1], moves[:, 1:])):
            scores = np.maximum(scores, np.abs(first[:count] @ second.T) * np.sqrt(moves.shape[1]))
    return scores


def _moves(x: Array, rows: int) -> Array:
    moves = np.nan_to_num(np.diff(block_means(x, rows)))
    return np.asarray(moves / (np.linalg.norm(moves) or 1.0))
