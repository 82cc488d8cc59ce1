"""Estimates a static nonlinearity, and turns the data into those of a linear plant that has the highest gain seen.

A valve's characteristic acts on the output before the dynamics: a Hammerstein model. A vessel's shape or a titration
curve acts on the measurement after them: a Wiener model. Either way the logarithm of the slope is a Legendre series in
the signal: of first order for an equal-percentage valve, and of up to fourth for a hump. A split range has two
slopes instead, which meet at a kink. Each is fitted by Gauss-Newton, and its significance is judged with a Newey-West
variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import integrate, ndimage

from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.plant_fit import refit
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.screening.virtual_setpoint import with_input, with_measurement
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.stretch import Stretch
from vrft_agent.tuning.terms.verdict import GainCurve, Reason
from vrft_agent.tuning.terms.wording import number_text

Signal = Literal["u", "y"]

# The operating range leaves out this share of the time at each end, which is kicks, overshoots and noise, but no level
# at which the loop stayed for this many radians at its bandwidth.
_PASSING, _STAYED = 0.04, 3.0
# A term of the curve is real at this many standard errors, and the curve matters when the gain varies by this factor.
_SIGNIFICANT, _MATTERS = 4.0, 1.15
# Until it is fitted, a curve passes for noise and so hides itself: a hint of this many standard errors is followed up.
_HINTS = 2.5
# What a load or a historian leaves in the residual hangs together for this many radians at the loop's bandwidth.
_LASTS = 6.0
# The measurement's curve must show this much more clearly than the valve's, which is the more usual cause.
_RATHER_Y = 1.2
# The logged output holds more than the controller's own when they differ by this share of its range.
_ADDED = 0.01
# From this factor on, one tuning is so slow at the low end that a schedule pays.
_SCHEDULE = 2.0
_ITERATIONS, _LARGEST_STEP, _CONVERGED = 8, 0.7, 0.02
# The curve is tabulated over the range, taken as -1 to 1. Beyond it goes on straight.
_GRID = np.linspace(-1, 1, 41)
_TERMS = np.polynomial.legendre.legvander(_GRID, 4).T[1:].astype(np.float64)
# A kink is sought at every other point of the grid, away from its ends.
_KINKS = np.sign(_GRID - _GRID[2:-2:2, None]) / 2
_KINKS -= _KINKS.mean(axis=1, keepdims=True)
# It must fit better by this many noise variances: its place is one more parameter, and its highest gain is the lower.
_KINK_PENALTY = 8.0
# The noise feeds back differently at each gain, so rows are told apart in this many bands of the range.
_BANDS = 3


@dataclass(frozen=True, eq=False)
class StaticNonlinearity:
    """A curve of `signal` whose slope is `exp(log_slope)` from `low` to `high`. Seen through it, G is linear.

    `strength` is the curve's size in standard errors, and `gain_error` the relative error of the highest gain.
    """

    signal: Signal
    low: float
    high: float
    log_slope: Array
    strength: float = 0.0
    gain_error: float = 0.0

    @property
    def _slope(self) -> Array:
        return np.asarray(np.exp(self.log_slope))

    @property
    def gain(self) -> Array:
        """The plant's gain over the range, as a share of its highest."""
        gain = self._slope ** (1 if self.signal == "u" else -1)
        return np.asarray(gain / gain.max())

    def _place(self, values: Array) -> Array:
        return np.asarray((2 * values - self.low - self.high) / (self.high - self.low))

    def _through(self, slope: Array, values: Array) -> Array:
        place, curve = self._place(values), integrate.cumulative_trapezoid(slope, _GRID, initial=0)
        beyond = place - np.clip(place, _GRID[0], _GRID[-1])
        mapped = np.interp(place, _GRID, curve) + beyond * np.where(beyond > 0, slope[-1], slope[0])
        return np.asarray(mapped * (self.high - self.low) / 2)

    def linearised(self, stretch: Stretch, law: Law | None, highest: bool = True) -> Stretch:
        """As if the plant had its `highest` gain everywhere, a standard error up, or else its average one."""
        inside, values = self._slope, _values(stretch, self.signal)
        higher = np.exp(self.gain_error)
        unit = (inside.max() * higher if self.signal == "u" else inside.min() / higher) if highest else 1.0
        mapped = self._through(self._slope / unit, values)
        mapped += values[0] - mapped[0]
        band = np.digitize(self._place(values), np.linspace(-1, 1, _BANDS + 1)[1:-1])
        stretch = replace(stretch.regrouped(100 * (1 + band.astype(float))), uncurved=stretch.moves)
        return with_input(stretch, mapped, law) if self.signal == "u" else with_measurement(stretch, mapped, law)

    def slopes(self, fit: Fit, stretches: list[Stretch], shapes: Array) -> Array:
        """The derivative of the fit's weighted residual as each of `shapes` is added to `log_slope`."""
        columns = []
        for term in shapes:
            parts = []
            for stretch, noise in zip(stretches, fit.residual.noise, strict=True):
                # The measurement's own noise must not choose its curve.
                smooth = stretch.y - np.pad(noise, (len(stretch) - len(noise), 0))
                change = self._through(self._slope * term, stretch.logged_u if self.signal == "u" else smooth)
                u, y = (change, 0 * change) if self.signal == "u" else (0 * change, change)
                parts.append(replace(stretch, u=u - u[0], y=y - y[0]))
            columns.append(replace(fit.problem, stretches=parts).residual(fit.plant).weighted)
        return np.array(columns)

    def log_jacobian(self, stretches: list[Stretch]) -> float:
        """Its part in the log-likelihood. Without it, a curve would win by flattening the measurement's noise."""
        places = self._place(np.concatenate([stretch.y for stretch in stretches]))
        return float(np.interp(places, _GRID, self.log_slope).sum()) if self.signal == "y" else 0.0

    def curve(self) -> GainCurve:
        levels = np.linspace(self.low, self.high, len(self.gain))
        return GainCurve(self.signal, tuple(levels[::4].tolist()), tuple(self.gain[::4].tolist()))

    def doubt(self) -> Refusal | None:
        """A design allows for the error of the highest gain. Where that matters, it finds fault with any tuning."""
        if np.exp(self.gain_error) < _MATTERS:
            return None
        return Refusal(
            "not_enough_evidence",
            f"The plant's gain seems to vary, and the data fix its highest only to a factor of "
            f"{np.exp(self.gain_error):.1f}. Log setpoint steps near the level at which the loop usually works.",
            progress=0.9,
        )

    def note(self) -> Reason:
        name, factor = "output" if self.signal == "u" else "measurement", 1 / self.gain.min()
        low, high, top = (
            number_text(x, 4)
            for x in (self.low, self.high, np.linspace(self.low, self.high, len(self.gain))[self.gain.argmax()])
        )
        advice = (
            "At the low end any one tuning is that much slower, so a gain schedule or a characteriser would pay."
            if factor >= _SCHEDULE
            else "One tuning serves that range."
        )
        return Reason(
            "gain_varies",
            f"The plant's gain varies {factor:.1f}-fold as the {name} goes from {low} to {high}. The verdict is for "
            f"the highest gain, near {top}, and stability is checked over the whole range but not beyond it. {advice}",
        )


def find_nonlinearity(fit: Fit, bandwidth: float) -> StaticNonlinearity | None:
    """The curve that the fit's residual asks for, if it asks for one that matters."""
    stretches, hints = fit.problem.used, []
    for signal in ("u", "y"):
        low, high = _operating_range([_values(s, signal) for s in stretches], bandwidth)
        if low < high:
            nonlinearity = StaticNonlinearity(signal, low, high, np.zeros(len(_GRID)))
            step, covariance = _significant(*_step(fit, _free_slopes(fit, nonlinearity, stretches, _TERMS)))
            strength = float(np.sqrt(step @ solve(covariance, step)))
            nonlinearity = replace(nonlinearity, log_slope=step @ _TERMS[: len(step)], strength=strength)
            hints.append((strength / (_RATHER_Y if signal == "y" else 1), nonlinearity))
    hint = max(hints, key=lambda pair: pair[0])[1] if hints else None
    if hint is None or not hint.strength > _HINTS or hint.gain.min() * _MATTERS > 1:
        return None
    flat = replace(hint, log_slope=0 * _GRID)
    families = (_smooth, _kinked) if hint.signal == "u" else (_smooth,)
    tried = filter(None, (_refined(flat, family, fit, bandwidth) for family in families))
    found = min(tried, key=lambda pair: pair[0], default=(0.0, None))[1]
    return found if found and found.gain.min() * _MATTERS <= 1 else None


def _operating_range(parts: list[Array], bandwidth: float) -> tuple[float, float]:
    low, high = np.quantile(np.concatenate(parts), [_PASSING, 1 - _PASSING])
    rows = int(np.ceil(_STAYED / bandwidth))
    low = min(low, *(ndimage.maximum_filter1d(values, rows).min() for values in parts))
    high = max(high, *(ndimage.minimum_filter1d(values, rows).max() for values in parts))
    return float(low), float(high)


class _Curve(NamedTuple):
    """The best of a family to first order, `terms @ shapes`, and what it does to the weighted residual."""

    shapes: Array
    terms: Array
    covariance: Array
    effect: Array


def _smooth(fit: Fit, now: StaticNonlinearity, stretches: list[Stretch]) -> _Curve:
    slopes = _free_slopes(fit, now, stretches, _TERMS)
    step, covariance = _step(fit, slopes)
    terms, covariance = _significant(solve(_TERMS @ _TERMS.T, _TERMS @ now.log_slope) + step, covariance)
    return _Curve(_TERMS[: len(terms)], terms, covariance, terms @ slopes[: len(terms)])


def _kinked(fit: Fit, now: StaticNonlinearity, stretches: list[Stretch]) -> _Curve:
    slopes = _free_slopes(fit, now, stretches, np.vstack([_KINKS, now.log_slope]))
    overlaps, energies = slopes[:-1] @ (slopes[-1] - fit.residual.weighted), np.sum(slopes[:-1] ** 2, axis=1)
    best = int(np.nanargmax(np.nan_to_num(overlaps**2 / energies)))
    jump, variance = overlaps[best] / energies[best], fit.variance / energies[best]
    return _Curve(_KINKS[best : best + 1], np.array([jump]), np.array([[variance]]), jump * slopes[best])


def _refined(
    nonlinearity: StaticNonlinearity,
    family: Callable[[Fit, StaticNonlinearity, list[Stretch]], _Curve],
    fit: Fit,
    bandwidth: float,
) -> tuple[float, StaticNonlinearity] | None:
    """Gauss-Newton on the curve, with the plant and the noise model fitted again after each step. The misfit leads."""
    stretches, straight = fit.problem.used, fit.misfit
    for _ in range(_ITERATIONS):
        curve = family(fit, nonlinearity, stretches)
        inflation = _variance_inflation(fit, curve.effect, bandwidth)
        step = curve.terms @ curve.shapes - nonlinearity.log_slope
        limited = step * min(1, _LARGEST_STEP / np.abs(step).max())
        nonlinearity = replace(nonlinearity, log_slope=nonlinearity.log_slope + limited)
        problem = replace(fit.problem, stretches=[nonlinearity.linearised(s, None, highest=False) for s in stretches])
        moved = refit(problem, fit, 3)
        if moved is None:
            return None
        fit = refit(problem.whitened(moved.residual), moved, 3) or moved
        if np.abs(step).max() < _CONVERGED:
            break
    misfit = fit.misfit - 2 * nonlinearity.log_jacobian(stretches)
    clearness = float(curve.terms @ solve(curve.covariance, curve.terms)) / inflation
    if not min(straight - misfit, clearness) > _SIGNIFICANT**2:
        return None
    at_highest = curve.shapes[:, nonlinearity.gain.argmax()]
    misfit += _KINK_PENALTY * (family is _kinked)
    return misfit, replace(nonlinearity, gain_error=float(np.sqrt(at_highest @ curve.covariance @ at_highest)))


def _significant(terms: Array, covariance: Array) -> tuple[Array, Array]:
    """The terms up to the last that is real, as they are with the others at zero, and their covariance."""
    while len(terms) > 1 and abs(terms[-1]) < _SIGNIFICANT * np.sqrt(covariance[-1, -1]):
        follow = covariance[:-1, -1] / covariance[-1, -1]
        terms, covariance = (
            terms[:-1] - follow * terms[-1],
            covariance[:-1, :-1] - np.outer(follow, covariance[-1, :-1]),
        )
    return terms, covariance


def _step(fit: Fit, slopes: Array) -> tuple[Array, Array]:
    """The least-squares change of the terms, and its covariance."""
    inverse = solve(slopes @ slopes.T, np.eye(len(slopes)))
    return -inverse @ slopes @ fit.residual.weighted, fit.variance * inverse


def _variance_inflation(fit: Fit, effect: Array, bandwidth: float) -> float:
    """How many times less sure the size of an `effect` is than under white noise, as a variance (Newey and West)."""
    rows = min(int(np.ceil(_LASTS / bandwidth)), len(effect))
    sums = np.convolve(effect * fit.residual.weighted, np.ones(rows))
    return max(1.0, float(sums @ sums / rows / (effect @ effect * fit.variance)))


def _free_slopes(fit: Fit, nonlinearity: StaticNonlinearity, stretches: list[Stretch], shapes: Array) -> Array:
    """The derivative of the residual by each of `shapes`, while the plant is free to follow."""
    slopes, jacobian = nonlinearity.slopes(fit, stretches, shapes), fit.residual.jacobian
    # Feedforward never quite cancels its load. Unless that is free too, a curve would explain what is left of it.
    added = [replace(s, u=s.logged_u - s.u - (s.logged_u[0] - s.u[0]), y=0 * s.y) for s in stretches]
    if any(np.ptp(part.u) > _ADDED * np.ptp(s.u) for part, s in zip(added, stretches, strict=True)):
        jacobian = np.vstack([jacobian, replace(fit.problem, stretches=added).residual(fit.plant).weighted])
    return np.asarray(slopes - solve(jacobian @ jacobian.T, jacobian @ slopes.T).T @ jacobian)


def _values(stretch: Stretch, signal: Signal) -> Array:
    return stretch.logged_u if signal == "u" else stretch.y
