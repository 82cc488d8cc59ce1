"""From a fitted plant to propose or keep: finds the candidate, and asks whether it is worth an operator's time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.choice import prediction, reference
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.choice.search import Objective, best_arx, best_pid, held
from vrft_agent.tuning.fitting.arx import sampled_reference
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Interval, Reason
from vrft_agent.tuning.terms.wording import ROBUST_PEAK

# A change is worth making when the cost falls by this share, and surely by this one.
_WORTHWHILE, _SURELY = 0.15, 0.05
# The running loop is fragile, and worth changing at some cost, when its peak sensitivity surely passes the limit by
# this factor.
_FRAGILE, _FRAGILE_ERRORS = 1.12, 2.0
# Past this factor it is too aggressive whatever the uncertainty.
_FAR_PAST = 1.3
# A requirement this close to failing is what stopped the search.
_BINDING = 0.01


@dataclass(frozen=True)
class Decision:
    """`controller` is None to keep the running one."""

    controller: Controller | None
    reasons: tuple[Reason, ...]


def decide_automatically(needs: Requirements, settings: Settings) -> Decision:
    """The lowest IAE for setpoint and load steps."""
    candidate = _search(needs, settings, Loop.log_cost)
    reason = candidate and _case_for(candidate, needs, Loop.log_cost)
    if candidate and reason:
        return Decision(candidate, (reason, *_held_back(candidate, needs)))
    return _without_proposal(candidate, needs, settings, Loop.log_cost)


def decide_by_reference(
    needs: Requirements, settings: Settings, found: reference.Estimated | None, rich: Fit
) -> Decision:
    """The estimate where the class can reach the reference; else the member whose response comes closest."""
    assert not isinstance(settings.reference, str)
    model = sampled_reference(settings.reference, needs.rate.period)

    def objective(loop: Loop) -> float:
        # Differences well inside what counts as a match are no reason to change anything.
        return math.log(reference.miss(loop, model) + reference.CLOSE / 3)

    target = found.controller if found and reference.reaches(found, rich, needs, model) else None
    candidate = held(reference.toward(target, needs), needs, objective) if target else None
    on_path = candidate is not None
    candidate = candidate or _search(needs, settings, objective, found)
    case = candidate and _case_for(candidate, needs, objective)
    if not (candidate and case):
        return _without_proposal(candidate, needs, settings, objective)
    reasons = [case] if case.code == "improves_robustness" else []
    reasons.append(_reference_reason(needs.plant.under(needs.rate.law(candidate)), model, candidate is target, on_path))
    if on_path and candidate is not target:
        reasons.append(
            Reason(
                "held_back",
                "The estimate itself lies outside the limits or cannot be certified, so the proposal stops short of "
                "it. Once it is running, new data can carry the next change.",
            )
        )
    return Decision(candidate, (*reasons, *(() if on_path else _held_back(candidate, needs))))


def unchecked_best(needs: Requirements, settings: Settings) -> Controller | None:
    """The candidate if the fitted plant were certain."""
    return _search(replace(needs, certifier=None), settings, Loop.log_cost)


def _reference_reason(loop: Loop, model: TransferFunction, is_estimate: bool, reachable: bool) -> Reason:
    miss = reference.miss(loop, model)
    distance = f"The predicted step response differs from the reference model's by {miss:.0%} of that one's IAE."
    if is_estimate or miss <= reference.CLOSE:
        return Reason("matches_reference", f"{distance} Review the proposal, then approve or reject it.")
    cause = "This change does not reach" if reachable else "No controller of this structure inside the limits reaches"
    return Reason(
        "reference_unreachable",
        f"{cause} the reference model. "
        f'{distance} Give the model more dead time or a slower lag, or use reference = "auto".',
    )


def _search(
    needs: Requirements, settings: Settings, objective: Objective, found: reference.Estimated | None = None
) -> Controller | None:
    structure = settings.structure_for(needs.running)
    if structure != "arx":
        return held(best_pid(needs, objective, derivative=structure == "pid"), needs, objective)
    hints = [np.array(found.estimate.rho)] if found else []
    return best_arx(needs, objective, reference.arx_class(settings, needs.running), hints)


def _gain(candidate: Controller, needs: Requirements, objective: Objective) -> Interval | None:
    if needs.old is None:
        return None
    return prediction.improvement(needs.plant, needs.old.law, needs.rate.law(candidate), objective)


def _is_fragile(needs: Requirements) -> bool:
    if needs.old is None:
        return False
    surely = needs.plant.peak_sensitivity(needs.old.law, -_FRAGILE_ERRORS)
    return not needs.old.stable or surely > _FRAGILE * needs.limits.max_sensitivity


def _is_aggressive(needs: Requirements) -> bool:
    """Fragile, or so far past the limit that `keep` would be wrong however unsure that is."""
    if needs.old is None:
        return False
    most = _FAR_PAST * needs.limits.max_sensitivity
    return _is_fragile(needs) or needs.old.peak_sensitivity() > most


def _lack_of_margin(needs: Requirements) -> str:
    assert needs.old is not None
    if not needs.old.stable:
        return "the loop is at or past the edge of stability"
    peak, limit = needs.old.peak_sensitivity(), needs.limits.max_sensitivity
    return f"its peak sensitivity is {peak:.2f} (lower is more robust), against a limit of {limit:g}"


def _too_aggressive(detuned: Controller, needs: Requirements) -> Refusal:
    advice = "Detune by hand"
    if isinstance(detuned, Pid) and isinstance(needs.running, Pid):
        lower = detuned.kp / needs.running.kp < detuned.ki / needs.running.ki if detuned.ki else True
        advice += ", with less gain" if lower else ", with a longer integral time"
    return Refusal(
        "too_lively",
        f"The running tuning is too aggressive: {_lack_of_margin(needs)}. The data cannot certify gentler "
        f"gains. {advice}, a little at a time, and log a few sharp setpoint steps.",
        progress=0.9,
    )


def _case_for(candidate: Controller, needs: Requirements, objective: Objective) -> Reason | None:
    peak = needs.plant.under(needs.rate.law(candidate)).peak_sensitivity()
    if needs.old is None:
        return Reason(
            "improves_performance",
            f"These gains give the lowest error with a peak sensitivity of {peak:.2f} ({ROBUST_PEAK}). No running "
            "controller was given to compare with, so bring them in with care.",
        )
    gain = _gain(candidate, needs, objective)
    if _is_aggressive(needs):
        return Reason(
            "improves_robustness",
            f"The running tuning is too aggressive: {_lack_of_margin(needs)}. The new gains bring it to {peak:.2f}.",
        )
    if gain and gain.value >= _WORTHWHILE and gain.low >= _SURELY:
        return Reason(
            "improves_performance",
            f"The new gains cut the error after setpoint and load steps by about {gain.value:.0%} ({gain.low:.0%} to "
            f"{gain.high:.0%}), with a peak sensitivity of {peak:.2f} ({ROBUST_PEAK}).",
        )
    return None


def _held_back(candidate: Controller, needs: Requirements) -> list[Reason]:
    law, limits = needs.rate.law(candidate), needs.limits
    binding = {
        "The data certify no larger change. More logged steps can carry the next one.": (
            needs.evidence_excess(needs.plant.under(law))
        ),
        f"The change stops at max_change = {limits.max_change:g}. Once it runs, new data can carry the next one.": (
            needs.change_excess(candidate, law)
        ),
        "The change stops at max_noise_gain. Raise it if the valve may move more.": (
            needs.noise_excess(needs.plant.under(law))
        ),
    }
    return [Reason("held_back", message) for message, excess in binding.items() if excess > -_BINDING]


def _without_proposal(
    candidate: Controller | None, needs: Requirements, settings: Settings, objective: Objective
) -> Decision:
    """Tell a loop that is fine from one that the evidence or the limits keep us from improving."""
    unchecked = replace(needs, certifier=None)
    uncertified = _search(unchecked, settings, objective)
    if uncertified and _is_aggressive(needs):
        raise _too_aggressive(uncertified, needs)
    if uncertified and _case_for(uncertified, unchecked, objective):
        raise Refusal(
            "not_enough_evidence",
            "Better gains seem to exist, but the data cannot certify them. Log more steps, larger and "
            "sharper ones if the process allows.",
            progress=0.9,
        )
    if needs.old is None or _is_aggressive(needs):
        richer = "Allow a PID, or raise" if settings.structure_for(needs.running) == "pi" else "Raise"
        aggressive = f"The running tuning is too aggressive: {_lack_of_margin(needs)}. " if needs.old else ""
        raise Refusal(
            "no_feasible_controller",
            f"{aggressive}No controller of this structure keeps the peak sensitivity below "
            f"{needs.limits.max_sensitivity:g} inside the other limits. {richer} max_sensitivity or max_change.",
            progress=1.0,
        )
    best = uncertified or candidate
    gain = best and _gain(best, needs, objective)
    if not gain or gain.high >= 2 * _WORTHWHILE or gain.value >= _WORTHWHILE:
        message = "The data do not show that other gains would do better. Keep these; more setpoint steps will tell."
        return Decision(None, (Reason("gain_uncertain", message),))
    message = (
        f"The running tuning is about as good as any inside the limits, with at most {max(gain.high, 0):.0%} to gain. "
        f"Its peak sensitivity is {needs.old.peak_sensitivity():.2f} (lower is more robust). Leave it as it is."
    )
    return Decision(None, (Reason("already_good", message),))
