"""How the loads show in y with the loop closed: a response of free shape for each, which both estimates carry along.

It takes no notice of the plant or the controller. So a load teaches neither estimate anything about the plant, and
where a load moved together with the setpoint, both are left as unsure as they should be.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from vrft_agent.tuning.numerics import knots
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

_KNOTS = knots.spaced(0.12)
# The prior fades with one of these time constants, in samples.
_DECAYS = np.geomspace(4, 4096, 6)
_SAMPLES_PER_DECAY = 16


@dataclass(frozen=True, eq=False)
class LoadResponse:
    """`weights` are the knots' values, load by load. `ridge` is their prior precision times the noise variance."""

    weights: Array
    ridge: Array


def load_columns(loads: Array) -> Array:
    """For each row of `loads`, which start from rest, the response of each knot."""
    columns = np.empty((len(loads), len(_KNOTS) - 1, loads.shape[1]))
    for load, out in zip(loads, columns, strict=True):
        knots.fill_responses(_KNOTS, load, out)
    return columns.reshape(-1, loads.shape[1])


def load_effects(loads: Array, weights: Array) -> Array:
    """What each row of `loads` adds to y."""
    if not len(loads):
        return loads
    impulses = np.array([knots.impulse(_KNOTS, each) for each in weights.reshape(len(loads), -1)])
    return np.asarray(signal.fftconvolve(loads, impulses, axes=1)[:, : loads.shape[1]])


def load_precisions(stretches: Sequence[Stretch]) -> Array:
    """Priors on the weights, one a row, with the longest memory last.

    Until it fades, each lets any one knot turn the load's range into the whole range of y. No smaller size is tried:
    a load that only ever moved with the setpoint could then be declared harmless.
    """
    ranges = np.max([np.ptp(stretch.channels, axis=1) for stretch in stretches], axis=0)
    areas = np.diff(_KNOTS) * np.exp(np.minimum(np.array(_KNOTS[:-1]) / _DECAYS[:, None], 20))
    sizes = np.where(ranges > 0, ranges, 1.0) / max(np.ptp(stretch.y) for stretch in stretches)
    return np.asarray((sizes[:, None] * areas[:, None]).reshape(len(_DECAYS), -1) ** 2)


def likeliest(precisions: Array, gram: Array, pull: Array, samples: int) -> Array:
    """The prior with the next longer memory than the likeliest, given normal equations in units of the noise variance.

    The likeliest cuts off a faint slow tail, which would then be credited to the excitation. In few `samples`
    of measured loads such a tail cannot show, and a longer memory would only blur the rest.
    """

    def evidence(precision: Array) -> float:
        spread = precision**-0.5
        root = linalg.cholesky(np.eye(len(pull)) + gram * spread * spread[:, None], lower=True, check_finite=False)
        explained = linalg.solve_triangular(root, pull * spread, lower=True, check_finite=False)
        return float(explained @ explained / 2 - np.log(root.diagonal()).sum())

    best = int(np.argmax([evidence(precision) for precision in precisions]))
    affordable = best + 1 < np.count_nonzero(samples >= _DECAYS * _SAMPLES_PER_DECAY)
    return np.asarray(precisions[best + affordable])
