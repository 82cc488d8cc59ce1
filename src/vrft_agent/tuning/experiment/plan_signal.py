"""The setpoint of a test: a square wave with uneven holds, and the tests that a log already holds."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from vrft_agent.tuning.screening.jumps import jumps
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.terms.data import Array

# A shorter pulse, in samples, looks like a spike, and may fall between two polls.
SHORTEST_HOLD = 4
# A shorter test, in rows, shows nothing.
FEWEST_ROWS = 60
# Holds lie within this factor either side of the middle one. Even holds would excite a few frequencies and skip the
# rest, and a resonance could hide between them.
_SPREAD = 2.8
# Successive multiples of this fill the unit interval evenly, and never repeat.
_GOLDEN = (np.sqrt(5) - 1) / 2
# A test has at least this many moves away from the starting setpoint, and a person keys them in to within this factor.
_FEWEST_MOVES, _KEYED = 3, 1.25
# A jump of less than this share of a test's step is no move of that test, and does not spoil it.
_SLIGHT = 0.5


@dataclass(frozen=True)
class Past:
    """How many tests the data hold, and how many rows they took."""

    rounds: int
    rows: int


def square_wave(rows: int, hold: float, variant: int) -> Array:
    """Between 1 and -1 with holds around `hold` samples, and 0 at the end for the loop to settle.

    It starts and ends with a half step. Each `variant` has another order of holds.
    """
    settle = int(np.clip(2 * hold, 1, max(rows // 10, 1)))
    count = np.arange(rows // SHORTEST_HOLD + 1)
    share = (0.5 + (count + 37 * variant) * _GOLDEN) % 1
    holds = np.maximum(np.round(hold * _SPREAD ** (2 * share - 1)), SHORTEST_HOLD)
    edges = np.cumsum(holds)
    edges = edges[edges <= rows - settle - SHORTEST_HOLD]
    wave = (-1.0) ** np.searchsorted(edges, np.arange(rows), side="right")
    wave[rows - settle :] = 0
    return np.asarray(wave)


def past_tests(setpoint: Array, max_step: float) -> Past:
    """A test is told by its jumps, not its levels: an inner loop's setpoint goes on wandering underneath."""
    rows, sizes = jumps(held(setpoint))
    rounds = spent = 0
    last = -1
    for first, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        if first <= last or abs(size) > _KEYED * max_step or (end := _end_of_test(sizes, first)) is None:
            continue
        # Among the moves of a restless setpoint some form a short wave by chance, but not out of a rest.
        just_before = sizes[max(last + 1, bisect_left(rows, row - FEWEST_ROWS)) : first]
        length, rest = rows[end] - row, [*rows, len(setpoint)][end + 1] - rows[end]
        if length >= FEWEST_ROWS / 2 and all(abs(other / size) < _SLIGHT for other in just_before):
            rounds, spent, last = rounds + 1, spent + length + min(rest, length // 9 + 1), end
    return Past(rounds, spent)


def _end_of_test(sizes: list[float], first: int) -> int | None:
    """The last jump of a square wave that begins with this one: a half swing, whole swings, and a half swing back."""
    moves = 1
    for index in range(first + 1, len(sizes)):
        steps = (-1) ** moves * sizes[index] / sizes[first]
        if abs(steps) < _SLIGHT:
            continue
        if 1 / _KEYED <= steps <= _KEYED:
            return index if moves >= _FEWEST_MOVES else None
        if not 2 / _KEYED <= steps <= 2 * _KEYED:
            return None
        moves += 1
    return None
