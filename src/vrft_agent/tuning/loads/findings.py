"""What the loads do to the loop, and the feedforward that would cancel a measured one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import optimize

from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.loads.upsets import Upsets
from vrft_agent.tuning.numerics.load_response import load_effects
from vrft_agent.tuning.numerics.polynomials import delayed, filtered
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.load import Feedforward, Load, LoadStep
from vrft_agent.tuning.terms.verdict import Reason

# A lead of more than this many times the lag would shake the valve with the load's noise.
_MOST_LEAD = 5.0
# Lags and dead times from which the search starts, in radians at the loop's bandwidth.
_TRIED = (0.0, 1.0, 4.0, 16.0)
# A lead and lag, or a dead time, must remove this much more of the load's error than a plain gain does.
_WORTH = 0.01


def described(loads: Sequence[Load], fit: Fit, bandwidth: float, period: float) -> tuple[Load, ...]:
    """The used ones, which come first and in the order of the fit's, with their shares and their feedforward."""
    stretches, used = fit.problem.used, sum(load.used for load in loads)
    if not used:
        return tuple(loads)
    effects = _centred([load_effects(s.channels, fit.residual.of_loads) for s in stretches])
    errors = _centred([s.excitation - s.y if fit.problem.controller else s.y for s in stretches])
    shares = np.minimum(np.sum(effects**2, axis=1) / (errors @ errors), 1.0).tolist()
    found = [
        replace(load, error_share=shares[k], feedforward=_feedforward(fit, k, effects[k], bandwidth, period))
        for k, load in enumerate(loads[:used])
    ]
    return (*found, *loads[used:])


def load_steps(upsets: Upsets, fit: Fit) -> tuple[LoadStep, ...]:
    """A step in y counts as the step of u that would have moved y as far."""
    gain = float(np.abs(fit.plant.response[0]) * np.sign(fit.plant.response[0].real - fit.plant.response[0].imag))
    return tuple(
        LoadStep(max(event[0].row, 0), sum(step.size / (1.0 if step.at_input else gain) for step in event))
        for event in upsets.events
    )


def notes(loads: Sequence[Load], steps: Sequence[LoadStep]) -> list[Reason]:
    shares = [f"{load.name} ({load.error_share:.0%})" for load in loads if load.error_share is not None]
    used = f"Measured loads were allowed for. Their shares of the error: {', '.join(shares)}."
    stepped = f"Load steps that nothing measures were allowed for: {len(steps)}. The report marks them."
    return [Reason("loads_used", used)] * bool(shares) + [Reason("load_steps", stepped)] * bool(steps)


def _centred(parts: Sequence[Array]) -> Array:
    return np.concatenate([part - np.median(part, axis=-1, keepdims=True) for part in parts], axis=-1)


def _feedforward(fit: Fit, load: int, effect: Array, bandwidth: float, period: float) -> Feedforward | None:
    """The lead and lag that leave the least of the load's effect on these data, with the loop closed."""
    plant, (num, den) = fit.plant, fit.problem.feedback
    path = delayed(np.convolve(den, plant.num), plant.delay)
    answers = [filtered(path, plant.characteristic(num, den), s.channels[load]) for s in fit.problem.used]
    if not effect.any():
        return None

    def fitted(lag: float, dead_time: float) -> Feedforward:
        """In samples. The gain and the lead enter linearly, as shares of a lag and of the most lead there may be."""
        late = [np.interp(np.arange(len(x)) - dead_time, np.arange(len(x)), x) for x in answers]
        lagged = _centred([filtered([1.0], [1 + lag, -lag], x) for x in late])
        columns = np.array([lagged, lagged + _MOST_LEAD * (_centred(late) - lagged)])
        sign = -np.sign(lagged @ effect)
        (plain, leading), left = optimize.nnls(sign * columns.T, -effect)
        lead = _MOST_LEAD * lag * leading / (plain + leading) if leading else 0.0
        removes = float(1 - left**2 / (effect @ effect))
        return Feedforward(float(sign * (plain + leading)), float(lead), lag, dead_time, removes)

    def at(x: Array) -> Feedforward:
        return fitted(*(np.abs(x) / bandwidth).tolist())

    start = max(product(_TRIED, _TRIED[:-1]), key=lambda x: at(np.array(x)).removes)
    options = {"initial_simplex": np.vstack([start, start + np.eye(2)]), "xatol": 0.05, "fatol": 1e-3, "maxfev": 40}
    best = at(optimize.minimize(lambda x: -at(x).removes, start, method="Nelder-Mead", options=options).x)
    for simpler in (fitted(best.lag, 0.0), fitted(0.0, 0.0)):
        best = simpler if simpler.removes > best.removes - _WORTH else best
    times = {name: getattr(best, name) * period for name in ("lead", "lag", "dead_time")}
    return replace(best, **times) if np.isfinite([best.gain, best.removes]).all() and best.gain else None
