"""The fitted plant as engineers say it: a gain, lags and a dead time, each with its 90% range.

The form `exp(-theta s) / (c_0 + c_1 s + ..)` is fitted to the plant's frequency response, up to where a controller
could act, and closest where the data fix that response best. So a zero that nearly cancels a pole drops out with it,
and a lag too short to show counts as dead time. The fit's own uncertainty carries over to first order. The lags are
roots, which are far from linear where two of them meet, so their ranges come from draws.
"""

from dataclasses import dataclass

import numpy as np

from vrft_agent.tuning.choice.prediction import FLOOR, SPREAD
from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.numerics.law import Rate
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.terms.data import Array, Spectrum
from vrft_agent.tuning.terms.verdict import Interval, Process

# Up to this many radians per sample, a sampled plant answers like the continuous one behind it.
_HIGHEST = 0.5
# A form that is off by this share of the response, beyond what the data leave open, does not describe the plant.
_MISFIT = 0.1
# Samples. Sampling blurs any time by about this much.
_BLUR = 0.1
# Fixed draws from the normal distribution, one column for each coefficient, so that the same fit gives the same ranges.
_DRAWS = np.random.default_rng(0).standard_normal((200, 5))


@dataclass(frozen=True, eq=False)
class _Form:
    """`parameters` are `[theta, c_0, c_1, ..]`, in samples.

    `excess` is the worst relative misfit beyond the plant's own range, and `gain_misfit` all of it at the lowest
    frequency. `projection` takes a relative change of the response to the change of the parameters, as its real part.
    """

    parameters: Array
    projection: Spectrum
    excess: float
    gain_misfit: float


def describe(plant: UncertainPlant, rate: Rate) -> Process | None:
    """None for a plant that is unstable, or has a zero or a resonance that no such form can follow."""
    try:
        return _described(plant, rate)
    except np.linalg.LinAlgError:  # The verdict stands without a description.
        return None


def _described(plant: UncertainPlant, rate: Rate) -> Process | None:
    phase_lag = -np.unwrap(np.angle(plant.nominal.response * np.sign(plant.nominal.num.sum())))
    reach = min(FREQUENCIES[phase_lag < np.pi].max(initial=0), _HIGHEST)
    band = np.flatnonzero((reach / 300 <= FREQUENCIES) & (reach >= FREQUENCIES))[::-8]
    if len(band) < _DRAWS.shape[1]:
        return None
    response = plant.nominal.response[band]

    def change(other: Plant) -> Spectrum:
        return np.asarray(np.log(other.response[band] / response))

    doubt = np.hypot(plant.error(lambda other: change(other).real), plant.error(lambda other: change(other).imag))
    # The fit has chosen its poles, and only a zero can take one away. One term of `num` is the dead time's fraction.
    poles, zeros = len(plant.nominal.den) - 1, len(plant.nominal.num) - 2
    orders = sorted(range(1, poles + 1), key=lambda order: (order < poles - zeros, abs(poles - zeros - order)))
    forms = [_fitted(plant.nominal, band, doubt, order) for order in orders]
    forms = [form for form in forms if form.excess < _MISFIT and (form.parameters[2:] * form.parameters[2] > 0).all()]
    if not forms:
        return None
    form = next((form for form in forms if form.excess <= 0), min(forms, key=lambda form: form.excess))

    def moved(other: Plant) -> Array:
        return np.asarray((form.projection @ change(other)).real)

    axes = np.vstack([plant.slopes(moved), *(moved(other) / SPREAD for other in plant.alternatives)])
    return _process(form, np.linalg.qr(axes).R, rate)


def _fitted(plant: Plant, band: np.ndarray, doubt: Array, order: int) -> _Form:
    """Gauss-Newton on the relative misfit, which is linear in the coefficients."""
    s, response, weight = 1j * FREQUENCIES[band], plant.response[band], 1 / np.hypot(doubt, FLOOR)
    powers = (s / abs(s[0]))[:, None] ** np.arange(order + 1)
    theta = float(plant.delay)
    for _ in range(6):
        columns = weight[:, None] * np.c_[-s, (response * np.exp(theta * s))[:, None] * powers]
        sizes = np.linalg.norm(columns, axis=0)
        scaled = columns / sizes
        inverse = np.linalg.solve((scaled.conj().T @ scaled).real, scaled.conj().T) * weight / sizes[:, None]
        solution = inverse.real.sum(axis=1)
        theta -= solution[0]
        if abs(solution[0] * s[0]) < FLOOR / 10:
            break
    misfit = np.abs(response * np.exp(theta * s) * (powers @ solution[1:]) - 1)
    units = np.r_[-1, abs(s[0]) ** -np.arange(order + 1.0)]
    parameters = np.r_[theta, (units * solution)[1:]]
    excess = float(np.max(misfit - SPREAD * doubt - FLOOR))
    return _Form(parameters, -units[:, None] * inverse, excess, float(misfit[-1]))


def _process(form: _Form, axes: Array, rate: Rate) -> Process | None:
    """`axes` are independent changes of the parameters by one standard error."""
    errors = np.linalg.norm(axes, axis=0)
    (theta, *den), floor = form.parameters, max(FLOOR, form.excess / SPREAD)
    # A lag that outlasts the lowest frequency, or that could as well be endless, is an integrator.
    integrating = bool(abs(den[0]) < max(SPREAD * errors[1], FREQUENCIES[0] * abs(den[1])))
    if not integrating and den[0] * den[1] < 0:
        return None
    first = 2 if integrating else 1
    draws = form.parameters + np.vstack([0 * errors, SPREAD / 1.645 * _DRAWS[:, : len(axes)] @ axes])
    lags, damping = _lags(draws[:, first:] / draws[:, first : first + 1])
    gain = 1 / form.parameters[first] / (rate.period if integrating else 1)
    share = SPREAD * np.hypot(errors[first] / form.parameters[first], floor)
    if not share < 1 or (damping is not None and damping[0] <= 0):
        return None
    # The hold of the output adds half a sample to every plant, however many samples are averaged afterwards.
    dead_time = max(theta * rate.period - rate.sample_time / 2, 0.0)
    blur = SPREAD * np.hypot(_BLUR, floor * theta)
    doubt = np.hypot(SPREAD * errors[0], blur) * rate.period
    return Process(
        gain=_interval(gain, gain / (1 + share) / (1 + form.gain_misfit), gain / (1 - share) * (1 + form.gain_misfit)),
        lags=tuple(_range(rate.period * lag, floor, _BLUR * rate.period) for lag in lags.T),
        dead_time=_interval(dead_time, max(dead_time - doubt, 0), dead_time + doubt),
        integrating=integrating,
        damping=None if damping is None else _range(damping, floor, 0),
    )


def _lags(dens: Array) -> tuple[Array, Array | None]:
    """The lags of each row `1 + a_1 s + ..`, and its damping ratio if nearly all rows ring."""
    count = dens.shape[1] - 1
    companions = np.tile(np.eye(count, k=-1), (len(dens), 1, 1))
    companions[:, :1] = -dens[:, None, 1:]
    roots: Spectrum = -np.linalg.eigvals(companions).astype(complex)
    if np.mean(roots.imag.any(axis=1)) < 0.95 or not roots[0].imag.any():
        return -np.sort(-roots.real), None
    roots = np.take_along_axis(roots, np.argsort(-np.abs(roots.imag), kind="stable"), axis=1)
    natural = np.sqrt(np.abs(roots[:, 0] * roots[:, 1]))
    return np.c_[natural, natural, roots[:, 2:].real], roots[:, :2].real.mean(axis=1) / natural


def _range(draws: Array, share: float, blur: float) -> Interval:
    """Of a positive figure. The first draw is the fit itself; `share` and `blur` are further standard errors."""
    value = max(draws[0], 0.0)
    below, above = np.hypot(np.quantile(draws, [0.05, 0.95]) - value, SPREAD * np.hypot(share * value, blur))
    return _interval(value, max(value - below, 0), value + above)


def _interval(value: float, *ends: float) -> Interval:
    return Interval(float(value), float(min(ends)), float(max(ends)))
