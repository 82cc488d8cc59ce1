"""Whether the data establish that a candidate stabilises the loop: a robust Nyquist test on the estimated response.

With C = Nc / Dc, the ratio of the new characteristic polynomial to the old one is linear in the unknown complementary
sensitivity T0:

    (Dc / Dc0) (1 - T0) + (Nc / Nc0) T0

C0 stabilises the loop, so C does exactly when that curve does not encircle the origin. Written this way, the poles
of C / C0 need no counting. With open-loop data from a stable plant the curve is Dc + Nc G. Above the frequencies that
decimated data can show, the small-gain theorem stands in.

The estimate has uncertainty bands, each a disc at every frequency, at three levels of confidence:

    one sigma     one standard error
    robustness    several standard errors, or a moderate hidden resonance; a proposal must be robust in it
    stability     the same, or a tall hidden resonance

A candidate is certified when the curve stays clear of the origin for every response inside the stability band.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, encircles_origin, integrates
from vrft_agent.tuning.response.decimation import View
from vrft_agent.tuning.response.resonance import when_sharp
from vrft_agent.tuning.terms.data import Array, Spectrum
from vrft_agent.tuning.terms.verdict import Certificate, Nyquist, Reason

# The two wider bands' radius in standard errors of the complex estimate; toward the origin that is about 3.8 sigma.
BAND_ERRORS = 2.7
# The stability band also holds any resonance that the noise could hide: this many of its standard errors within twice
# the loop's bandwidth, where C0 itself may ring, and this many above ...
_HIDDEN_IN_BAND, _HIDDEN_ABOVE = 3.0, 2.0
# ... but none that stands more than this factor above the smooth response, or lies this factor below the bandwidth.
_MAX_RESONANCE, _SLOWEST_MODE = 10.0, 10.0
# The robustness band, in which a proposal must be robust and not only stable, holds resonances up to this factor.
_ROBUSTNESS_RESONANCE = 5.0
# The search for ringing finds a resonance from about this many standard errors on. A damping ratio of 0.02 lifts
# one about this factor above the smooth response.
_MISSED, _TALLEST_MISSED = 3.8, 30.0
# How far the stability band must stay from -1, for what no linear model covers.
MIN_MARGIN = 0.1
# "Unstable" is said only when this share of the responses that the data allow is.
_SURELY = 0.95
# Nor is it said where C0 has a zero at the Nyquist frequency, which shows as this rise of C / C0 over the last points.
_BLIND, _NEAR_NYQUIST = 1e3, 10
# No test is asked to shrink a standard error by more than this factor.
_MOST_NARROWING = 2.0
# The plotted Nyquist curve starts where the loop gain has fallen to this.
_PLOTTED_GAIN = 6.0


@dataclass(frozen=True)
class Assessment:
    """Least distances from -1: the estimate's, then each band's. `margin` is the stability band's.

    Each is one over a peak sensitivity, and negative if -1 is encircled.
    """

    nominal: float
    one_sigma: float
    robustness: float
    margin: float

    @property
    def certified(self) -> bool:
        return self.margin >= MIN_MARGIN


@dataclass(frozen=True, eq=False)
class _Curve:
    """`points = base + slope * response`, and 1 + C G is `points / unit`.

    The sensitivity moves with the response at the rate `lever / |points|^2`. A standard error of the law's coupling
    moves the points by `doubt`.
    """

    base: Spectrum
    slope: Spectrum
    points: Spectrum
    unit: Spectrum
    lever: Array
    doubt: Array | float = 0.0

    def nearest(self, radius: Array, slack: Array, errors: float = BAND_ERRORS) -> Array:
        """One over the largest sensitivity of any response within `radius`; negative if one is unstable.

        `slack` is how much of the points' distance from the origin can be relied on. The coupling may be off by
        so many `errors`.
        """
        size, moved = np.abs(self.points), errors * self.doubt
        gap = slack - moved - np.abs(self.slope) * radius
        return np.where(gap > 0, gap * (size - moved) / (np.abs(self.unit) * gap + self.lever * radius), gap / size)

    def widest(self, distance: float) -> Array:
        """The radius at which `nearest` falls to `distance`."""
        size = np.abs(self.points)
        spare = np.maximum(size - distance * np.abs(self.unit), 0)
        return np.asarray(size * spare / (np.abs(self.slope) * spare + distance * self.lever))


class Certifier:
    """`running` is the C0 of the data, or None in open loop.

    `gains` are further multiples of the estimated plant's gain at which a candidate must be stable too. Unless
    the plant may be `resonant`, the bands hold only the resonances that show.
    """

    def __init__(self, view: View, running: Law | None, gains: Sequence[float] = (), resonant: bool = True) -> None:
        self.gains = gains
        self.response = response = view.response
        self.running, self._beyond = running, view.beyond
        hidden = np.where(2 * response.bandwidth > FREQUENCIES, _HIDDEN_IN_BAND, _HIDDEN_ABOVE) * response.resolution
        hidden[response.bandwidth / _SLOWEST_MODE > FREQUENCIES] = 0
        self._hidden = hidden = hidden * resonant
        smooth = np.abs(response.value) + response.error
        self.robustness_radius, self.radius = (
            np.maximum(BAND_ERRORS * response.error, np.minimum(hidden, height * smooth)) + response.unresolved
            for height in (_ROBUSTNESS_RESONANCE, _MAX_RESONANCE)
        )
        self.one_sigma_radius = response.error + response.unresolved

    def with_missed_resonances(self) -> "Certifier":
        """With a stability band that holds every resonance that the search for ringing could have missed."""
        response, wider = self.response, copy.copy(self)
        missed = np.where(self._hidden > 0, _MISSED * when_sharp(response.bandwidth) * response.resolution, 0)
        tallest = _TALLEST_MISSED * (np.abs(response.value) + response.error)
        wider.radius = np.maximum(self.radius, np.minimum(missed, tallest) + response.unresolved)
        return wider

    def _curve(self, law: Law) -> _Curve:
        value, base, gain, doubt = self.response.value, law.den_response, law.num_response, np.zeros(1)
        if self.running is not None:
            base, gain = base / self.running.den_response, gain / self.running.num_response
        if law.coupling:
            gain, doubt = gain * law.coupling.value, np.abs(gain * value) * law.coupling.error
        slope, unit = (gain, base) if self.running is None else (gain - base, base * (1 - value))
        return _Curve(base, slope, base + slope * value, unit, np.abs(base * gain), doubt)

    def assess(self, law: Law) -> Assessment:
        """`margin` is the least over `gains`; the other distances are those at the estimated gain."""
        found = self._assess(law)
        return replace(found, margin=min([found.margin, *(self._assess(law.scaled(k)).margin for k in self.gains)]))

    def _assess(self, law: Law) -> Assessment:
        curve = self._curve(law)
        size = np.abs(curve.points)
        slack = size.copy()
        # Neighbouring points of the grid must be close enough for the curve not to slip round the origin between.
        slack[1:] = np.minimum(slack[1:], 2 * size[1:] - np.abs(np.diff(curve.points)))
        bands = (self.one_sigma_radius, 1.0), (self.robustness_radius, BAND_ERRORS), (self.radius, BAND_ERRORS)
        nearest = [curve.nearest(radius, slack, errors).min() for radius, errors in bands]
        distances = np.nan_to_num([np.min(size / np.abs(curve.unit)), *nearest], nan=-1.0)
        distances = np.minimum(distances, self._small_gain(law))
        return Assessment(
            *(-np.abs(distances) if self._is_unstable(law, curve, self.response.value) else distances).tolist()
        )

    def narrowing(self, law: Law, one_sigma: float, robustness: float) -> Array:
        """On FREQUENCIES, the factor by which the standard errors must shrink for `law` to keep these distances."""
        curve, error = self._curve(law), self.response.error
        # Where the estimate itself comes too near, its error is what may have put it there.
        room = [np.maximum(curve.widest(distance), error / _MOST_NARROWING) for distance in (one_sigma, robustness)]
        hidden = np.where(self.robustness_radius > room[1], self._hidden, 0)
        return np.asarray(np.max([error / room[0], BAND_ERRORS * error / room[1], hidden / room[1]], axis=0))

    def _is_unstable(self, law: Law, curve: _Curve, response: Spectrum) -> bool:
        """A slow integrator acts below the grid's lowest frequency, so its sign is checked apart."""
        running_sign = 1.0 if self.running is None else self.running.num.sum()
        static = response[0] * law.acting[0] / law.response[0]
        backward = integrates(law.den) and law.num.sum() * running_sign * static.real <= 0
        return bool(backward or encircles_origin(curve.base + curve.slope * response))

    def _small_gain(self, law: Law) -> float:
        """The distance from -1 above a decimated rate, where the phase is unknown and so taken at its worst."""
        frequencies, bounds = self._beyond
        if not len(bounds):
            return np.inf
        change = law.kick * law.exact_response(frequencies)
        if self.running is None:
            return float(1 - np.max(np.abs(change) * bounds))
        change = change / self.running.exact_response(frequencies) - 1
        return float(np.min((1 - np.abs(change) * bounds) / (1 + bounds)))

    def certify(self, law: Law) -> Certificate:
        assessment = self.assess(law)
        peak = 1 / assessment.nominal if assessment.nominal > 0 else None
        return Certificate(assessment.certified, (self._reason(law, assessment),), max(assessment.margin, 0.0), peak)

    def _reason(self, law: Law, assessment: Assessment) -> Reason:
        if assessment.certified:
            return Reason(
                "certified",
                f"The data establish stability: the Nyquist curve's uncertainty band stays {assessment.margin:.2f} "
                f"from the critical point ({MIN_MARGIN:g} is enough). This is statistical, and holds for a linear "
                "plant at the logged operating points.",
            )
        curve = self._curve(law)
        unstable = np.mean([self._is_unstable(law, curve, draw) for draw in self.response.draws])
        if unstable >= _SURELY and abs(curve.slope[-1]) < _BLIND * abs(curve.slope[-_NEAR_NYQUIST]):
            return Reason("unstable", "The data show that these gains make the loop unstable. Do not use them.")
        leaning = "may well be unstable" if assessment.nominal <= 0 else "looks stable"
        return Reason(
            "not_enough_evidence",
            f"With these gains the loop {leaning}, but the data cannot establish it. Stay closer to the running "
            "gains, or log larger and sharper steps.",
        )

    def nyquist(self, law: Law, period: float) -> Nyquist:
        curve = self._curve(law)
        loop = curve.points / curve.unit - 1
        # At high gain the uncertainty is lopsided, so the radius is its reach toward the critical point.
        radius = np.abs(1 + loop) - curve.nearest(self.radius, np.abs(curve.points))
        (small,) = np.nonzero(np.isfinite(loop + radius) & (np.abs(loop) < _PLOTTED_GAIN))
        columns = (FREQUENCIES / period, loop.real, loop.imag, radius)
        return Nyquist(*(tuple(column[small[::2]].tolist()) for column in columns))
