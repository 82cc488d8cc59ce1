"""The route for a given reference model: the estimate itself, held back only as far as the requirements demand."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.fitting import estimators
from vrft_agent.tuning.fitting.arx import INTEGRATOR, NO_FIXED_PART, ArxClass, VirtualReference, sampled_reference
from vrft_agent.tuning.fitting.ctls import cost
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.polynomials import DIFFERENCE, add, filtered, integrates
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction, feedback
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import Stretch
from vrft_agent.tuning.terms.verdict import Estimate

# The class holds the ideal controller, as far as the data can tell, when its cost is within this many noise
# variances of the rich class's.
_AS_GOOD = 25.0
# A response this close to the reference counts as matching it, in IAE relative to the reference's own.
CLOSE = 0.15
_FILTER_PASSES = 3
_STEPS_BACK = 50


@dataclass(frozen=True, eq=False)
class Estimated:
    """`controller` is None where the estimate is no valid controller of the form asked for."""

    estimate: Estimate
    model: VirtualReference
    controller: Controller | None


def arx_class(settings: Settings, running: Controller | None) -> ArxClass:
    """The class as configured. What is left out follows the running controller, or a PI."""
    template = feedback(running or Pid(1.0, 1.0), settings.sample_time)
    fixed = settings.fixed or (INTEGRATOR if integrates(template.den) else NO_FIXED_PART)
    nb, na = max(len(template.num) - len(fixed.num) + 1, 1), max(len(template.den) - len(fixed.den), 0)
    return ArxClass(settings.nb or nb, na if settings.na is None else settings.na, fixed)


def estimate(screened: Screened, second: Sequence[Stretch], settings: Settings) -> Estimated | None:
    assert not isinstance(settings.reference, str)
    reference, running = sampled_reference(settings.reference, settings.sample_time), screened.running
    in_loop = feedback(running, settings.sample_time) if running and settings.experiment == "closed-loop" else None

    def fit(structure: ArxClass) -> Estimated | None:
        model = VirtualReference(structure, reference)
        found = {
            "ctls": lambda: estimators.ctls(screened.stretches, model, in_loop, settings.weighting),
            "oci": lambda: estimators.oci(screened.stretches, model, in_loop),
            "ols": lambda: estimators.ols(screened.stretches, model),
            "iv": lambda: estimators.iv(screened.stretches, second, model),
        }[settings.estimator]()
        if found is None:
            return None
        return Estimated(
            found, model, structure.controller(np.array(found.rho)) if any(found.rho[: found.nb]) else None
        )

    structure = settings.structure_for(running)
    if structure == "arx":
        return fit(arx_class(settings, running))
    template = running if isinstance(running, Pid) else Pid(1.0, 1.0)
    for _ in range(_FILTER_PASSES if structure == "pid" else 1):
        # The derivative's filter pole is fixed during a fit, but follows td from one fit to the next.
        pole = template.derivative_lag / (template.derivative_lag + settings.sample_time)
        fixed = TransferFunction((1.0,), tuple(np.convolve(DIFFERENCE, [1, -pole])))
        result = fit(ArxClass(3, 0, fixed) if structure == "pid" else ArxClass(2, 0, INTEGRATOR))
        pid = _as_pid(np.array(result.estimate.rho), pole, template, settings.sample_time) if result else None
        template = pid or template
    return result and replace(result, controller=pid)


def _as_pid(b: Array, pole: float, template: Pid, sample_time: float) -> Pid | None:
    if len(b) == 2:
        kp, ki, kd = -b[1], b.sum(), 0.0
    else:
        terms = np.array([[1, -1 - pole, pole], [1, -pole, 0], (1 - pole) * np.array([1, -2, 1])])
        kp, ki, kd = np.linalg.solve(terms.T, b)
    try:
        return replace(template, kp=float(kp), ti=float(kp / ki * sample_time), td=float(max(kd / kp, 0) * sample_time))
    except InputError:
        return None


def miss(loop: Loop, reference: TransferFunction) -> float:
    """The IAE between the loop's step response and the reference's, relative to the reference's own IAE."""
    wanted = filtered(reference.num, reference.den, np.ones(loop.horizon))
    return float(np.abs(loop.unweighted_tracking() - wanted).sum() / max(np.abs(wanted[-1] - wanted).sum(), 1.0))


def reaches(found: Estimated, rich: Fit, needs: Requirements, reference: TransferFunction) -> bool:
    """Whether the estimate can be taken for the ideal controller, rather than a biased stand-in for it."""
    if found.controller is None:
        return False
    loop = needs.plant.under(needs.rate.law(found.controller))
    if loop.stable and miss(loop, reference) <= CLOSE:
        return True
    implied = found.model(np.array(found.estimate.rho))[0]
    return needs.rate.factor == 1 and cost(rich.problem, implied) - rich.residual.cost < _AS_GOOD * rich.variance


def toward(target: Controller, needs: Requirements) -> Controller | None:
    """The first controller on the way from `target` back to C0 that meets the requirements."""
    for controller in _way_back(target, needs.running, needs.rate.sample_time):
        if not needs.violation(controller, needs.plant.under(needs.rate.law(controller))):
            return controller
    return None


def _way_back(target: Controller, running: Controller | None, sample_time: float) -> Iterator[Controller]:
    """Without C0 the way leads to zero gain."""
    yield target
    for share in np.linspace(1, 0, _STEPS_BACK, endpoint=False)[1:].tolist():
        if isinstance(target, Pid) and running is None:
            yield replace(target, kp=share * target.kp)
        elif isinstance(target, Pid) and isinstance(running, Pid):
            if target.kp * running.kp > 0 and running.ki:
                kp = running.kp * math.pow(target.kp / running.kp, share)
                ti = running.ti * math.pow(target.ti / running.ti, share)
                yield replace(target, kp=kp, ti=ti, td=ti * share * target.td / target.ti)
        elif isinstance(target, TransferFunction):
            there = feedback(running, sample_time) if running else None
            num, den = (np.array(part) / target.den[0] for part in (target.num, target.den))
            old_num, old_den = (np.array(p) / there.den[0] for p in (there.num, there.den)) if there else (0 * num, den)
            yield TransferFunction(
                tuple(add(share * num, (1 - share) * old_num)), tuple(add(share * den, (1 - share) * old_den))
            )
