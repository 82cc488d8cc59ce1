"""The certificate's own estimate: the frequency response from the excitation to y, and how wrong it can be.

In closed loop that is the complementary sensitivity T0, in open loop the plant G. It shares no model with the CTLS
fit: it is a regularised FIR estimate, with an autoregressive noise model and a term for any resonance that shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.load_response import LoadResponse, load_precisions
from vrft_agent.tuning.numerics.noise import WHITE, innovation_variance, noise_floor, whitener
from vrft_agent.tuning.numerics.polynomials import DELAY, FREQUENCIES, delayed, filtered, integrates, on_circle
from vrft_agent.tuning.response import regularised_fir
from vrft_agent.tuning.response.noise_feedback import NoiseFeedback, find_noise_feedback
from vrft_agent.tuning.response.onset import onset_of
from vrft_agent.tuning.response.regularised_fir import Gaussian, Regression, Shape, WhitenedStretch, convolved
from vrft_agent.tuning.response.resonance import Mode, between_points, find_mode, modes_at_peaks, resolution
from vrft_agent.tuning.terms.data import Array, Spectrum
from vrft_agent.tuning.terms.stretch import Stretch

# The priors' decay times, in samples, and their shapes: plain, oscillating and with a slow tail, rough or smooth.
_DECAYS = np.geomspace(2, 1000, 10).tolist()
_SHAPES = (
    *(Shape(2.0), Shape(0.4), Shape(2.0, 0.08)),
    *(Shape(1.0, 0.0, 1), Shape(0.35, 0.0, 1), Shape(1.0, 0.05, 1)),
    *(Shape(0.6, 0.0, 2), Shape(0.25, 0.0, 2)),
)
# Nothing pins down an open-loop response beyond the record, so the record must be this many decay times long.
_RECORD_PER_DECAY = 4
# The data start almost at rest if that is likelier than a free start by this logarithm of the odds.
_ALMOST_AT_REST, _REST_EVIDENCE = 0.02, 3.0
# The first pass expects drift, which it would otherwise take for a slow part of the response.
_FIRST_WHITENER = np.r_[1, -0.1 * 0.9 ** np.arange(30)]
# How many resonances are modelled, and the height expected of one.
_MAX_MODES, _MODE_HEIGHT = 4, 0.5
# At a resolution this poor, a resonance would have to set the loop swinging before the excitation could show it.
_UNSEEABLE = 1.5
# Ringing of which the record holds fewer cycles cannot be told from the smooth response.
_FEWEST_CYCLES = 4
# Noise is taken to pass the loop at least at this share, however well the loop rejects it.
_LEAST_SENSITIVITY = 0.05
# The bandwidth ends where the response has fallen to this share of its static gain.
_BANDWIDTH_GAIN = 0.3
# Passes go on while each cuts the noise variance to this share. The size of an opening move needs a few of its own.
_SETTLING, _MAX_PASSES, _ONSET_PASSES = 0.7, 10, 3
_DRAWS = 60
# The data suffice when, with no prior, they fix the response inside the bandwidth to this share of its size.
_NEEDED_RESOLUTION = 0.5


@dataclass(frozen=True, eq=False)
class Response:
    """The estimate on FREQUENCIES, with its standard `error`.

    `resolution` is the standard error of a resonance's height with no prior, and `unresolved` how far one may
    stray between the grid's points or beyond the record. `draws` holds responses that the data allow, one a row.
    `whitener` makes the residual white, with this `variance`.
    `reactive` says that the setpoint itself answers the noise. `loads` is None where there are none.
    """

    value: Spectrum
    error: Array
    resolution: Array
    unresolved: Array
    bandwidth: float
    draws: Spectrum
    whitener: Array
    reactive: bool
    variance: float
    loads: LoadResponse | None = None

    @cached_property
    def shortfall(self) -> float:
        """The factor by which the moves were too small; 1 or less where they suffice."""
        band = (self.bandwidth / 8 <= FREQUENCIES) & (self.bandwidth >= FREQUENCIES)
        size = np.maximum(np.abs(self.value), np.abs(self.value[0]))
        return float(np.max((self.resolution / size)[band])) / _NEEDED_RESOLUTION

    def information(self, excitation: Array) -> Array:
        """On FREQUENCIES, what a further stretch with this excitation would tell, as a share of what the data do."""
        further = resolution([filtered(self.whitener, WHITE, np.r_[0, excitation])], self.variance, self.bandwidth)
        return (self.resolution / further) ** 2


class _Estimator:
    """Alternates between the response and the noise model, adding each resonance that shows on the way.

    Each pass also corrects the excitation: it takes out the feedback from the noise, and puts in the move that a
    stretch began with.
    """

    def __init__(self, stretches: Sequence[Stretch], law: Law | None, own: bool) -> None:
        self.own = own
        self.closed, self.unit_gain = law is not None, law is not None and integrates(law.den)
        self.logged = [stretch.centred() for stretch in stretches]
        self.onsets = [onset_of(stretch, law) if law else None for stretch in stretches]
        self.floor, self.rng = noise_floor(stretches), np.random.default_rng(0)
        # The size that the static gain is expected to have.
        self.scale = 1.0 if law else max(np.ptp(s.y) for s in stretches) / max(np.ptp(s.excitation) for s in stretches)
        self.spectra, self.ringing = self.scale * DELAY * regularised_fir.basis_functions()[2], np.empty((0, 0))
        self.modes: list[Mode] = []
        self.transient_size = self.size = 1.0
        self.feedback: NoiseFeedback | None = None
        self.load_precisions = load_precisions(stretches)
        self.load_precision = self.load_precisions[-1]
        self._correct_excitation(None)
        self._whiten(_FIRST_WHITENER, [np.diff(stretch.y) for stretch in stretches])

    def _correct_excitation(self, impulse: Array | None) -> None:
        """`impulse` is the response as estimated so far."""
        self.stretches, self.free = [], []
        for index, (stretch, onset) in enumerate(zip(self.logged, self.onsets, strict=True)):
            free = np.empty((0, len(stretch)))
            if onset is not None:
                stretch = replace(stretch, excitation=stretch.excitation + onset.excitation)
                free = free if impulse is None else convolved(np.array([onset.step, onset.jump]), impulse)
            if self.feedback is not None and impulse is not None:
                fed_back = self.feedback.parts[index]
                answer = convolved(fed_back[None], impulse)[0]
                stretch = replace(stretch, excitation=stretch.excitation - fed_back, y=stretch.y - answer)
            self.stretches.append(stretch)
            self.free.append(free)

    def _whiten(self, white: Array, residuals: list[Array]) -> None:
        self.innovations = [filtered(white, WHITE, residual) for residual in residuals]
        self.white, self.variance = white, float(np.mean(np.concatenate(self.innovations) ** 2)) + self.floor**2

    def regression(self) -> Regression:
        pieces = zip(self.stretches, self.free, strict=True)
        parts = [WhitenedStretch(stretch, self.scale, self.ringing, free, self.white) for stretch, free in pieces]
        return Regression(parts, self.variance, self.transient_size, self.load_precision)

    def priors(self, shapes: Sequence[Shape]) -> list[Gaussian]:
        longest, height = max(map(len, self.stretches)), _MODE_HEIGHT / np.sqrt(self.size)
        priors = []
        for decay, shape in product(_DECAYS, shapes):
            if self.closed or decay * (regularised_fir.TAIL if shape.tail else 1) * _RECORD_PER_DECAY <= longest:
                priors.append(regularised_fir.prior(decay, shape, self.unit_gain).widened(len(self.ringing), height))
        return priors

    def refine(self, count: int) -> bool:
        """One pass. The second also looks at peaks. Says whether another pass is called for."""
        regression, priors, variance = self.regression(), self.priors(_SHAPES[:1]), self.variance
        found, correcting = regression.posterior(priors), any(self.onsets) or self.feedback is not None
        if count == 1 or (count and any(self.onsets)):
            other = Regression(
                regression.parts, self.variance, _ALMOST_AT_REST / self.transient_size, self.load_precision
            )
            odds = (other_posterior := other.posterior(priors)).log_evidence - found.log_evidence
            if odds > (_REST_EVIDENCE if self.transient_size == 1 else -_REST_EVIDENCE):
                regression, found, self.transient_size = other, other_posterior, _ALMOST_AT_REST / self.transient_size
        residuals, self.size = regression.residuals(found.mean), found.size
        if len(self.load_precision) and self.own:
            samples = sum(len(stretch) for stretch in self.stretches if stretch.measured)
            self.load_precision = regression.likeliest_load_precision(self.load_precisions, found.mean, samples)
        # The noise model comes from a draw, because the mean has swallowed part of the noise.
        drawn = regression.residuals(found.mean + found.root @ self.rng.standard_normal(len(found.mean)))
        self._whiten(whitener(drawn, self.floor), residuals)
        if self.closed:
            self.feedback = find_noise_feedback(self.logged, self.innovations)
        if correcting or self.feedback is not None:
            moved = regression.jumps(found.mean)
            self.onsets = [onset and onset.moved(by) for onset, by in zip(self.onsets, moved, strict=True)]
            self._correct_excitation(delayed(regularised_fir.impulse_of(found.mean, self.ringing), 1))
        if any(self.onsets) and count < _ONSET_PASSES:
            return True
        peaks = count == (_ONSET_PASSES if any(self.onsets) else 1)
        added = self.own and self._find_modes(found, residuals, peaks)
        return added or not count or self.variance < _SETTLING * variance or (count == 1 and self.feedback is not None)

    def _find_modes(self, found: Gaussian, residuals: list[Array], peaks: bool) -> bool:
        value, spectrum = found.mean @ self.spectra, self.variance / np.abs(on_circle(self.white)) ** 2
        shape = np.abs(1 - self.closed * value) ** 2 + _LEAST_SENSITIVITY**2
        ringing = find_mode([s.excitation for s in self.stretches], residuals, spectrum, shape, _bandwidth(value))
        modes = [ringing] if ringing and self._can_show(ringing, _bandwidth(value)) else []
        if peaks:
            modes += modes_at_peaks(np.abs(value), np.linalg.norm(found.root @ self.spectra, axis=0))[:2]
        before = len(self.modes)
        slowest = 2 * np.pi * _FEWEST_CYCLES / max(map(len, self.stretches))
        for mode in modes:
            if mode.frequency >= slowest and mode not in self.modes and len(self.modes) < _MAX_MODES:
                self._add(mode)
        return len(self.modes) > before

    def _can_show(self, mode: Mode, bandwidth: float) -> bool:
        """Where the excitation has no power, the search finds only what leaks in from other frequencies."""
        excitations = [filtered(self.white, WHITE, stretch.centred().excitation) for stretch in self.stretches]
        return bool(
            np.interp(mode.frequency, FREQUENCIES, resolution(excitations, self.variance, bandwidth)) < _UNSEEABLE
        )

    def _add(self, mode: Mode) -> None:
        self.modes.append(mode)
        self.spectra = np.vstack([self.spectra, self.scale * DELAY * mode.spectra()])
        self.ringing = np.vstack([mode.impulses() for mode in self.modes])

    def unresolved(self, mean: Array) -> Array:
        if not self.modes:
            return np.zeros(len(FREQUENCIES))
        ringing = slice(len(regularised_fir.basis_functions()[0]), None)
        impulse = delayed(self.scale * mean[ringing] @ self.ringing, 1)
        pairs = zip(self.modes, np.split(self.scale * mean[ringing], len(self.modes)), strict=True)
        unseen = np.sum([mode.unseen(weights) for mode, weights in pairs], axis=0)
        return np.asarray(unseen + between_points(impulse, mean[ringing] @ self.spectra[ringing]))


def estimate_response(stretches: Sequence[Stretch], law: Law | None, own: bool = True) -> Response:
    """`law` is C0, or None in open loop. Under integral action the static gain of T0 is known to be 1.

    Unless y is the loop's `own`, the loads are setpoints and keep the longest memory: a shorter one would leave their
    slow tails to the excitation. Resonances are then left to each loop's own estimate.
    """
    estimator = _Estimator(stretches, law, own)
    for count in range(_MAX_PASSES):
        if not estimator.refine(count):
            break
    regression = estimator.regression()
    found = regression.posterior(estimator.priors(_SHAPES))
    innovations, leverage = regression.innovations(found.mean), regression.leverage(found.root)
    variance = innovation_variance(innovations, leverage, estimator.floor)
    variance /= max(1 - leverage.mean(), 0.1)
    value = found.mean @ estimator.spectra
    spread = np.sqrt(max(variance / estimator.variance, 1)) * found.root @ estimator.spectra
    bandwidth = _bandwidth(value)
    # An opening move is no sure measure of a resonance, since the state that it met is unknown.
    excitations = [filtered(estimator.white, WHITE, stretch.centred().excitation) for stretch in estimator.stretches]
    return Response(
        value=value,
        error=np.linalg.norm(spread, axis=0),
        resolution=resolution(regression.apart_from_loads(excitations), variance, bandwidth),
        unresolved=estimator.unresolved(found.mean),
        bandwidth=bandwidth,
        draws=value + estimator.rng.standard_normal((_DRAWS, len(spread))) @ spread,
        whitener=estimator.white,
        variance=variance,
        reactive=estimator.feedback is not None and estimator.feedback.in_setpoint,
        loads=regression.load_response(found.mean) if len(estimator.load_precision) else None,
    )


def _bandwidth(value: Spectrum) -> float:
    return float(FREQUENCIES[np.max(np.flatnonzero(np.abs(value) >= _BANDWIDTH_GAIN * abs(value[0])), initial=0)])
