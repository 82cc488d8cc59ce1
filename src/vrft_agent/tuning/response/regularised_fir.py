"""A regularised FIR estimate: an impulse response of free shape, by kernel-based (Gaussian process) regression.

The response is a sum of piecewise-linear basis functions. The prior on their weights is a Matern kernel under a
decaying envelope, of which the roughest is the diagonal/correlated (DC) kernel. Its hyperparameters are the decay
time, the shape and the size. Estimates over a grid of them are averaged, each weighted by its marginal likelihood,
which the code calls evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import fft, linalg

from vrft_agent.tuning.numerics.knots import fill_responses, impulse, spaced
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.load_response import LoadResponse, likeliest, load_columns, load_effects
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, add, delayed, filtered
from vrft_agent.tuning.terms.data import Array, Spectrum
from vrft_agent.tuning.terms.stretch import Stretch

_KNOTS = spaced(0.06)
# A prior's variance relative to one that just explains the static gain. Nothing smaller is allowed: this floor keeps
# the estimate from being sure that there is nothing where the data are silent.
_SIZES = np.geomspace(1, 3e3, 15)
# A prior's tail decays this many times more slowly than its body.
TAIL = 6
# A smooth response rises this many times faster than it decays.
_ONSET = 3
# An unknown initial state is any mix of these decays and of a short transient with knots here, in samples.
_STATE_DECAYS = np.geomspace(3, 700, 7)
_STATE_KNOTS = (0, 2, 4, 7, 11, 16, 23, 32, 45)
# Priors this much less likely than the best one change nothing.
_NEGLIGIBLE_ODDS = 1e-4
_POWER_BLOCK = 100


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The covariance is `root @ root.T`. For a posterior, `size` is that of the likeliest prior."""

    mean: Array
    root: Array
    log_evidence: float = 0.0
    size: float = 1.0

    def widened(self, count: int, deviation: float) -> "Gaussian":
        """With `count` further, independent weights around zero."""
        if not count:
            return self
        root = np.zeros(np.add(self.root.shape, count))
        root[:-count, :-count], root[-count:, -count:] = self.root, deviation * np.eye(count)
        return Gaussian(np.concatenate([self.mean, np.zeros(count)]), root)


@dataclass(frozen=True)
class Shape:
    """`correlation` is the correlation time as a share of the decay time; `tail` the strength of a slow tail.

    At `smoothness` 0 the response may jump, as that of a single lag does after its dead time. At 1 it starts from
    zero and only its slope may jump, as with two lags, and at 2 not even that. Each level falls off faster with
    frequency.
    """

    correlation: float
    tail: float = 0.0
    smoothness: int = 0


@cache
def basis_functions() -> tuple[Array, Array, Spectrum]:
    """The knots, the impulse response of each (one a row), and its frequency response."""
    hats = _hats(_KNOTS, _KNOTS[-1])
    return np.array(_KNOTS[:-1], float), hats, spectra(hats)


def impulse_of(weights: Array, ringing: Array) -> Array:
    """The impulse response with these weights for the knots, and then for each row of `ringing`."""
    smooth, modes = np.split(weights, [len(_KNOTS) - 1])
    return add(impulse(_KNOTS, smooth), modes @ ringing)


def _hats(knots: Sequence[int], samples: int) -> Array:
    return np.array([np.interp(np.arange(samples), knots, row) for row in np.eye(len(knots))[:-1]])


def spectra(impulses: Array) -> Spectrum:
    """The frequency response of each row, exact on FREQUENCIES."""
    powers = np.exp(-1j * np.outer(np.arange(_POWER_BLOCK), FREQUENCIES))
    total = np.zeros((len(impulses), len(FREQUENCIES)), complex)
    for lag in range(0, impulses.shape[1], _POWER_BLOCK):
        block = impulses[:, lag : lag + _POWER_BLOCK]
        used = block.any(axis=1)
        total[used] += block[used] @ powers[: block.shape[1]] * np.exp(-1j * lag * FREQUENCIES)
    return total


@cache
def prior(decay: float, shape: Shape, unit_gain: bool) -> Gaussian:
    """Over the knots' values, scaled so that the static gain has unit variance before it is fixed at 1."""
    knots, hats, _ = basis_functions()

    def kernel(time: float) -> Array:
        distance, envelope = np.abs(knots - knots[:, None]) / (shape.correlation * time), np.exp(-knots / (2 * time))
        envelope *= (-np.expm1(-_ONSET * knots / decay)) ** shape.smoothness
        matern = (1, 1 + distance, 1 + distance + distance**2 / 3)[shape.smoothness] * np.exp(-distance)
        return np.asarray(np.outer(envelope, envelope) * matern)

    covariance, areas = kernel(decay) + shape.tail**2 * kernel(TAIL * decay), hats.sum(axis=1)
    covariance /= areas @ covariance @ areas
    mean = covariance @ areas if unit_gain else np.zeros(len(knots))
    values, vectors = linalg.eigh(covariance - np.outer(mean, mean), driver="evd")
    keep = values > 1e-9 * values[-1]
    return Gaussian(mean, vectors[:, keep] * np.sqrt(values[keep]))


def convolved(rows: Array, x: Array, samples: int | None = None) -> Array:
    """Each row convolved with `x`, cut to `samples` (by default, the length of a row)."""
    samples = samples or rows.shape[1]
    if not len(rows):
        return np.empty((0, samples))
    rows = rows[:, :samples]
    size = fft.next_fast_len(rows.shape[1] + len(x), real=True)
    return np.ascontiguousarray(fft.irfft(fft.rfft(rows, size) * fft.rfft(x, size), size)[:, :samples])


class WhitenedStretch:
    """y, the response `columns` to the excitation, and the possible initial states, all through the whitening filter.

    The columns are those of the knots, then of each row of `ringing`. They answer `scale` times the excitation a sample
    late: the excitation may hold y itself, and a tap at lag 0 would learn just that. `load_columns` answer the loads.
    `free` is empty, or holds the responses to an opening step and jump. The jump may be there even from rest.
    """

    def __init__(self, stretch: Stretch, scale: float, ringing: Array, free: Array, white: Array) -> None:
        self._plain_y, self._ringing, self.free = stretch.y, ringing, len(free) // 2
        self._excitation = scale * delayed(stretch.excitation, 1)[:-1]
        self._plain_state = np.vstack([free[:1], _state_regressors(stretch), free[1:]])
        self.state, excitation = convolved(self._plain_state, white), filtered(white, WHITE, self._excitation)
        self._loads = stretch.channels
        loads = load_columns(convolved(self._loads, white))
        knots = len(basis_functions()[0])
        own = knots + len(ringing)
        table = np.empty((own + 1 + len(loads), len(stretch)))
        fill_responses(_KNOTS, excitation, table[:knots])
        table[knots:own], table[own] = convolved(ringing, excitation, len(stretch)), filtered(white, WHITE, stretch.y)
        table[own + 1 :] = loads
        self.table, self.columns, self.load_columns = table, table[:own], table[own + 1 :]
        self.products, self.overlap = table @ table.T, self.state @ table.T

    def plain_residual(self, weights: Array, of_loads: Array, initial: Array) -> Array:
        answer = convolved(self._excitation[None], impulse_of(weights, self._ringing))[0]
        pushed = load_effects(self._loads, of_loads).sum(axis=0)
        return np.asarray(self._plain_y - answer - pushed - initial @ self._plain_state)


class Regression:
    """Normal equations with each stretch's offset and state, and the loads' responses, marginalised out.

    `transient_size` is the expected size of an initial transient, relative to the range of y. `load_precision` is the
    prior on the loads' weights.
    """

    def __init__(
        self, parts: Sequence[WhitenedStretch], variance: float, transient_size: float, load_precision: Array
    ) -> None:
        self.parts, self.variance, self._absorbed, occam = parts, variance, [], 0.0
        products = np.sum([part.products for part in parts], axis=0)
        for part in parts:
            precision = (
                variance / np.r_[np.full(len(part.state) - 1 - part.free, transient_size**2), np.ones(1 + part.free)]
            )
            gram = part.state @ part.state.T + np.diag(precision)
            self._absorbed.append(np.linalg.solve(gram, part.overlap))
            products = products - part.overlap.T @ self._absorbed[-1]
            occam += np.linalg.slogdet(gram)[1] - np.log(precision).sum()
        own = len(parts[0].columns) + 1
        self._ridge, self._load_gram, self._load_cross = (
            variance * load_precision,
            products[own:, own:],
            products[own:, :own],
        )
        self._by_loads = solve(self._load_gram + np.diag(self._ridge), self._load_cross)
        table = (products[:own, :own] - self._load_cross.T @ self._by_loads) / variance
        self._gram, self._cross, self._baseline = table[:-1, :-1], table[-1, :-1], -(table[-1, -1] + occam) / 2

    def load_response(self, weights: Array) -> LoadResponse:
        return LoadResponse(self._by_loads @ np.append(-weights, 1), self._ridge)

    def likeliest_load_precision(self, precisions: Array, weights: Array, samples: int) -> Array:
        pull = self._load_cross @ np.append(-weights, 1)
        return likeliest(precisions, self._load_gram / self.variance, pull / self.variance, samples)

    def apart_from_loads(self, signals: list[Array]) -> list[Array]:
        """Whitened signals, one for each stretch, less what a response to the loads could mimic of them."""
        pairs = list(zip(self.parts, signals, strict=True))
        gram = np.sum([part.products[len(part.columns) + 1 :, len(part.columns) + 1 :] for part in self.parts], axis=0)
        weights = solve(gram + np.diag(self._ridge), np.sum([part.load_columns @ x for part, x in pairs], axis=0))
        return [x - weights @ part.load_columns for part, x in pairs]

    def _mix(self, weights: Array) -> Array:
        """What turns a stretch's table into its residual, before the state is taken out."""
        return np.concatenate([-weights, [1.0], -self.load_response(weights).weights])

    def residuals(self, weights: Array) -> list[Array]:
        """For each stretch."""
        pairs, mix = zip(self.parts, self._absorbed, strict=True), self._mix(weights)
        return [part.plain_residual(weights, -mix[len(weights) + 1 :], absorbed @ mix) for part, absorbed in pairs]

    def innovations(self, weights: Array) -> Array:
        """The whitened residual of all stretches."""
        pairs, mix = zip(self.parts, self._absorbed, strict=True), self._mix(weights)
        return np.concatenate([mix @ part.table - absorbed @ mix @ part.state for part, absorbed in pairs])

    def jumps(self, weights: Array) -> list[float]:
        """For each stretch, how much it holds of the response to an opening jump."""
        pairs = zip(self.parts, self._absorbed, strict=True)
        return [float(absorbed[-1] @ self._mix(weights)) * part.free for part, absorbed in pairs]

    def leverage(self, root: Array) -> Array:
        """For each sample, the share of its fitted value that comes from itself."""
        mix = np.hstack([root.T, np.zeros((len(root), 1)), -(self._by_loads[:, :-1] @ root).T])
        return np.concatenate([np.sum((mix @ part.table) ** 2, axis=0) / self.variance for part in self.parts])

    def posterior(self, priors: Sequence[Gaussian]) -> Gaussian:
        """The average over priors and their sizes, by marginal likelihood; its covariance holds their disagreement."""
        seen = [self._seen_by(prior) for prior in priors]
        evidence = np.array([baseline for *_, baseline in seen])[:, None] + _evidence_by_size(seen)
        best = evidence.max()
        if not np.isfinite(best):
            raise np.linalg.LinAlgError("No prior explains the data")
        odds = np.exp(evidence - best)
        odds[odds <= _NEGLIGIBLE_ODDS] = 0
        first, second, total = 0.0 * self._cross, 0.0 * self._gram, odds.sum()
        for index in np.flatnonzero(odds.any(axis=1)).tolist():
            # One eigendecomposition serves every size of a prior.
            prior, (gram, pull, _), shares = priors[index], seen[index], odds[index] / total
            strengths, axes = np.linalg.eigh(gram)
            directions, spreads = prior.root @ axes, 1 / (1 / _SIZES[:, None] + np.maximum(strengths, 0))
            means = prior.mean + (spreads * (pull @ axes)) @ directions.T
            first += shares @ means
            second += (directions * (shares @ spreads)) @ directions.T + (means.T * shares) @ means
        values, vectors = np.linalg.eigh(second - np.outer(first, first))
        size = _SIZES[odds.max(axis=0).argmax()]
        return Gaussian(first, (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, best + np.log(total), size)

    def _seen_by(self, prior: Gaussian) -> tuple[Array, Array, float]:
        """The normal equations in the prior's own coordinates, and the logarithm of the likelihood of its mean."""
        left = self._cross - self._gram @ prior.mean
        baseline = self._baseline + prior.mean @ (self._cross + left) / 2
        return prior.root.T @ self._gram @ prior.root, left @ prior.root, baseline


def _evidence_by_size(equations: Sequence[tuple[Array, Array, float]]) -> Array:
    """For each gram G with its pull p, and each of _SIZES s: (p' (1/s + G)^-1 p - log det (1 + s G)) / 2.

    Bordered by p and made tridiagonal, G keeps its determinant while p becomes a multiple of the first axis. Then
    the pivots of an elimination from the far end give both terms, at a fraction of the cost of eigenvectors.
    """
    diagonals, couplings = np.zeros((2, max(len(pull) for _, pull, _ in equations) + 1, len(equations), 1))
    for index, (gram, pull, _) in enumerate(equations):
        bordered = np.zeros((len(pull) + 1, len(pull) + 1), order="F")
        bordered[1:, 0], bordered[1:, 1:] = pull, gram.T
        _, diagonal, beside, *_ = linalg.lapack.dsytrd(bordered, lower=True, overwrite_a=True)
        diagonals[: len(pull) + 1, index, 0], couplings[: len(pull), index, 0] = diagonal, beside**2
    least = 1 / _SIZES
    pivots = diagonals + least
    for row in range(len(pivots) - 2, 0, -1):
        pivots[row] = np.maximum(pivots[row] - couplings[row] / pivots[row + 1], least)
    return np.asarray((couplings[0] / pivots[1] - np.log(pivots[1:] * _SIZES).sum(axis=0)) / 2)


def _state_regressors(stretch: Stretch) -> Array:
    """Transients, and last an offset, each as large as it could plausibly be."""
    if stretch.at_rest:
        return np.zeros((1, len(stretch)))
    return np.asarray(np.ptp(stretch.y) * _transients(len(stretch)))


@lru_cache(maxsize=1)
def _transients(samples: int) -> Array:
    decays = np.exp(-np.minimum(np.arange(samples) / _STATE_DECAYS[:, None], 40))
    return np.vstack([_hats(_STATE_KNOTS, samples), decays, np.full(samples, 10.0)])
