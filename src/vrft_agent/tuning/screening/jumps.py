"""The moves of a setpoint that stand out of its noise."""

import numpy as np

from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import runs

# A jump is this many times the setpoint's median move: over five standard deviations of its noise.
_STANDS_OUT = 8.0


def jumps(r: Array) -> tuple[list[int], list[float]]:
    """The row and the size of each. One may take several rows."""
    moves = np.diff(r, prepend=r[:1])
    least = _STANDS_OUT * np.median(np.abs(moves)) if len(r) else 0.0
    spans = sorted([*runs(moves > least), *runs(moves < -least)])
    return [start for start, _ in spans], [float(moves[start:stop].sum()) for start, stop in spans]
