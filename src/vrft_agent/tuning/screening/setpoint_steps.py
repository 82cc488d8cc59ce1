"""When the block saw each step of the setpoint. The output tells, because it answers in the same scan."""

import numpy as np

from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.polynomials import integrates
from vrft_agent.tuning.screening.gain_regression import EXPLAINS
from vrft_agent.tuning.screening.hidden_lag import MAX_LAG
from vrft_agent.tuning.screening.law_terms import change, columns_of
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array


def late_steps(
    r: Array, y: Array, moves: Array, gains: Array, stated: Pid, lag: float | None
) -> tuple[tuple[int, int], ...]:
    """For each step that was logged late, the row in which the output answered it and the row that shows it.

    `gains` multiply the `columns_of` the law, but the weights are as `stated`.
    """
    steps, found = np.nan_to_num(change(r)), []
    (rows,) = np.nonzero(steps)
    gains = gains.copy()
    gains[1::3] = gains[::3] * (stated.setpoint_weight - 1, stated.derivative_weight - 1)[: len(gains[::3])]
    quiet = np.diff(rows, prepend=0) - 1
    alone = quiet >= len(gains) + 1  # so that the rows before it hold more than the law's own memory
    for row, reach in zip(rows[alone].tolist(), np.minimum(quiet[alone], MAX_LAG).tolist(), strict=True):
        near = slice(row - reach - 1, row + 2)
        left = moves[near] - gains @ columns_of(r[near], y[near], lag)
        # A kick that the setpoint does not explain, and then none where it should be.
        first = int(np.argmax(np.nan_to_num(left[:-2] * steps[row] * gains[0])))
        trial = r[near].copy()
        trial[first : reach + 1] = r[row]
        after = moves[near] - gains @ columns_of(trial, y[near], lag)
        if np.isfinite(left[first]) and np.nansum(after**2) < EXPLAINS**2 * np.nansum(left**2):
            found.append((near.start + first, row))
    return tuple(found)


def timed_within_rows(r: Array, residual: Array, law: Law) -> Array:
    """The setpoint of a slow log, with each lone step moved to where between two rows it came.

    The output tells: by the next row, the integral has gathered that share of the step.
    """
    steps = np.diff(r, prepend=r[0])
    lone = (steps != 0) & (np.roll(steps, 1) == 0) & (np.roll(steps, -1) == 0)
    whole = steps * law.num.sum() / np.cumsum(law.den)[:-1].sum() if integrates(law.den) else 0 * steps
    if not whole[lone].any():
        return r
    # Before the output is consulted, the share is uniform over the row, with a variance of a twelfth.
    early = np.clip(residual * whole / (whole**2 + 12 * np.var(residual[~lone]) + 1e-300), -0.5, 0.5) * lone
    return np.asarray(r + np.minimum(early, 0) * steps + np.roll(np.maximum(early, 0) * steps, -1))
