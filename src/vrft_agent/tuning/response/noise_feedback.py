"""The part of the excitation that is feedback from the loop's own noise, and so would bias the estimate.

In manual the virtual setpoint holds the measurement itself; under a cascade or a supervisor the setpoint answers it.
The innovations of a signal are what its own past does not predict. Feedback shows where past innovations of the noise
predict those of the excitation (Granger causality), and is found by regressing the second on the first.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, special

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import WHITE, past_averages, whitener
from vrft_agent.tuning.numerics.polynomials import delayed, encircles_origin, filtered, on_circle
from vrft_agent.tuning.terms.data import Array, Flags
from vrft_agent.tuning.terms.stretch import BY_HAND, Stretch

_LAGS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 90, 145, 235, 380, 615, 1000)
_ROWS_PER_MEMORY = 12
_FORCED_LAGS = (1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300)
# Moves of y are summed with this leak, or a slow answer would drown in the white noise. The answer is real when it
# explains this many times what chance would.
_SMOOTHING, _OVER_CHANCE = 0.9, 5.0
# A setpoint has feedback from the noise when that predicts its moves so well that chance would do it this rarely.
_CHANCE, _BLOCK = 1e-4, 10
# The excitation is whitened by a filter whose memory fades at this rate, as if it had noise of this share of its range.
_FADING, _FLOOR = 0.998, 1e-3
_MOVES = np.array([1.0, -_FADING])
# Rows needed for each lag of a regime's own regression.
_ROWS_PER_LAG = 4
# A move this many times the usual one is a real step, and must not sway the regression.
_STEP = 5.0


@dataclass(frozen=True, eq=False)
class NoiseFeedback:
    """One of `parts` for each stretch. `in_setpoint` says that there is feedback in the rows that C0 controlled."""

    parts: list[Array]
    in_setpoint: bool


def find_noise_feedback(stretches: list[Stretch], noise_innovations: list[Array]) -> NoiseFeedback | None:
    """None if there is no such feedback."""
    known = [0 * s.y if s.fed_back is None else s.fed_back - s.fed_back[0] for s in stretches]
    stretches = [replace(s, excitation=s.excitation - part) for s, part in zip(stretches, known, strict=True)]
    regime = np.concatenate([stretch.regimes for stretch in stretches])
    unforced, answered = _unforced(stretches, regime == BY_HAND), np.zeros(len(regime))
    white, past = _innovation_filter(stretches), _past(noise_innovations, _lags(len(regime)))
    innovations = np.concatenate([filtered(white, WHITE, stretch.excitation) for stretch in stretches])
    for kind in np.unique(regime[regime != BY_HAND]):
        rows = regime == kind
        if rows.sum() >= _ROWS_PER_LAG * len(past) and (kind or _predicts(past[:, rows], innovations[rows])):
            usual = np.median(np.abs(innovations[rows]))
            weighted = past[:, rows] / (1 + (innovations[rows] / (_STEP * usual)) ** 2) if usual else past[:, rows]
            answered[rows] = solve(weighted @ past[:, rows].T, weighted @ innovations[rows]) @ past[:, rows]
    if not (unforced.any() or answered.any() or any(map(np.any, known))):
        return None
    pairs = np.split(np.array([unforced, answered]), np.cumsum([len(s) for s in stretches])[:-1], axis=1)
    parts = [np.cumsum(free) + filtered(WHITE, white, fed_back) for free, fed_back in pairs]
    return NoiseFeedback(list(map(np.add, parts, known)), bool(answered[regime == 0].any()))


def _lags(rows: int) -> tuple[int, ...]:
    return tuple(lag for lag in _LAGS if lag <= max(rows / _ROWS_PER_MEMORY, _LAGS[4]))


def _innovation_filter(stretches: list[Stretch]) -> Array:
    """Turns the excitation into its innovations. Its inverse is stable, so that errors fade."""
    excitations = [stretch.excitation for stretch in stretches]
    white = whitener(excitations, _FLOOR * max(map(np.ptp, excitations)) or 1.0)
    white = white * _FADING ** np.arange(len(white))
    return _MOVES if encircles_origin(on_circle(white)) else white


def _unforced(stretches: list[Stretch], rows: Flags) -> Array:
    """In these rows, the moves of y that earlier moves of the output do not explain: noise, drift and loads."""
    found = np.zeros(len(rows))
    if rows.sum() >= _ROWS_PER_LAG * len(_FORCED_LAGS):
        outputs = [s.u - np.median(s.u) for s in stretches]
        # The output's usual level stands for its past, so a stretch that begins away from it begins with a move.
        moved = _past([np.diff(u, prepend=0) for u in outputs], _FORCED_LAGS)
        # An integrating plant goes on moving for as long as the output stays off its balance.
        earlier = np.concatenate([delayed(u, _FORCED_LAGS[-1])[: len(u)] for u in outputs])
        causes = np.vstack([moved, earlier])[:, rows]
        moves = np.concatenate([np.diff(s.y, prepend=s.y[0]) for s in stretches])[rows]
        slow, seen = (signal.lfilter([1], [1, -_SMOOTHING], x) for x in (causes, moves))
        weights = solve(slow @ slow.T, slow @ seen)
        # An output that hardly moved explains some of the noise all the same.
        shows = np.sum((weights @ slow) ** 2) > _OVER_CHANCE * len(causes) * np.var(seen - weights @ slow)
        found[rows] = moves - shows * (weights @ causes)
    return found


def _past(parts: list[Array], lags: tuple[int, ...]) -> Array:
    return np.concatenate([past_averages(np.r_[x, 0], [lag + 1 for lag in lags])[:, 1:] for x in parts], axis=1)


def _predicts(past: Array, innovations: Array) -> bool:
    """A score test on blocks of rows, which a few steps or ramps cannot pass by chance."""
    scores = np.add.reduceat(past * innovations, np.arange(0, len(innovations), _BLOCK), axis=1)
    total = scores.sum(axis=1)
    return bool(special.chdtrc(len(total), total @ solve(scores @ scores.T, total)) < _CHANCE)
