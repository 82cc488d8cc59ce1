"""From a fitted plant to propose or keep: finds the candidate, and asks whether it is worth an operator's time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.choice import levels, reference
from vrft_agent.tuning.choice.breaches import held_back, running_breaches
from vrft_agent.tuning.choice.goals import Objective
from vrft_agent.tuning.choice.prediction import gain_of
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.choice.search import best_arx, best_pid, held
from vrft_agent.tuning.fitting.arx import sampled_reference
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Reason
from vrft_agent.tuning.terms.wording import ROBUST_PEAK

# A change is worth making when the cost falls by this share, and surely by this one.
_WORTHWHILE, _SURELY = 0.15, 0.05
# The running loop is fragile, and worth changing at some cost, when its peak sensitivity surely passes the limit by
# this factor.
FRAGILE, _FRAGILE_ERRORS = 1.12, 2.0
# Past this factor it is too aggressive whatever the uncertainty.
_FAR_PAST = 1.3


@dataclass(frozen=True)
class Decision:
    """`controller` is None to keep the running one."""

    controller: Controller | None
    reasons: tuple[Reason, ...]


def decide_automatically(needs: Requirements, settings: Settings) -> Decision:
    """The lowest cost under the loop's goal, with the price of the output's movement."""
    candidate = _search(needs, settings, needs.objective)
    if candidate is None and (lenient := levels.part_way(needs)):
        candidate = _search(lenient, settings, needs.objective)
    reason = candidate and case_for(candidate, needs, needs.aim.cost)
    if not (candidate and reason):
        return _without_proposal(candidate, needs, settings, needs.objective, needs.aim.cost)
    return Decision(candidate, (reason, *room_notes(candidate, needs, settings), *held_back(candidate, needs)))


def room_notes(candidate: Controller, needs: Requirements, settings: Settings) -> list[Reason]:
    stated = settings.largest_load is not None
    return [levels.room_note(needs.loop(candidate), needs, stated)] if needs.aim.load else []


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
    case = candidate and case_for(candidate, needs, objective)
    if not (candidate and case):
        return _without_proposal(candidate, needs, settings, objective, objective)
    reasons = [case] if case.code != "improves_performance" else []
    reasons.append(_reference_reason(needs.plant.under(needs.rate.law(candidate)), model, candidate is target, on_path))
    if on_path and candidate is not target:
        reasons.append(
            Reason(
                "held_back",
                "The estimate itself lies outside the limits or cannot be certified, so the proposal stops short of "
                "it. Once it is running, new data can carry the next change.",
            )
        )
    return Decision(candidate, (*reasons, *(() if on_path else held_back(candidate, needs))))


def unchecked_best(needs: Requirements, settings: Settings) -> Controller | None:
    """The candidate if the fitted plant were certain."""
    return _search(replace(needs, certifier=None), settings, needs.objective)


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


def _is_fragile(needs: Requirements) -> bool:
    if needs.old is None:
        return False
    surely = needs.plant.peak_sensitivity(needs.old.law, -_FRAGILE_ERRORS)
    return not needs.old.stable or surely > FRAGILE * needs.limits.max_sensitivity


def _may_be_fragile(needs: Requirements) -> bool:
    """Whether the running loop passes the limit by so much, or is known so roughly, that `keep` could be wrong."""
    if needs.old is None:
        return False
    limit, worst = needs.limits.max_sensitivity, needs.plant.peak_sensitivity(needs.old.law, _FRAGILE_ERRORS)
    return needs.old.peak_sensitivity() > limit and worst > FRAGILE * limit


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


def case_for(candidate: Controller, needs: Requirements, objective: Objective) -> Reason | None:
    loop = needs.loop(candidate)
    peak = loop.peak_sensitivity()
    if needs.old is None:
        return Reason(
            "improves_performance",
            f"These gains do best on {needs.aim.words}, with a peak sensitivity of {peak:.2f} ({ROBUST_PEAK}). No "
            "running controller was given to compare with, so bring them in with care.",
        )
    gain = gain_of(candidate, needs, objective)
    if _is_aggressive(needs):
        return Reason(
            "improves_robustness",
            f"The running tuning is too aggressive: {_lack_of_margin(needs)}. The new gains bring it to {peak:.2f}.",
        )
    if levels.fault(needs, needs.old):
        return levels.case_for(loop, needs)
    if broken := running_breaches(needs):
        wrong = " ".join(breach.message for breach in broken)
        return Reason("meets_limits", f"The running gains break a limit, and the new ones keep to it. {wrong}")
    if gain and gain.value >= _WORTHWHILE and gain.low >= _SURELY and not needs.aim.undecided:
        return Reason(
            "improves_performance",
            f"The new gains cut {needs.aim.words} by about {gain.value:.0%} ({gain.low:.0%} to "
            f"{gain.high:.0%}), with a peak sensitivity of {peak:.2f} ({ROBUST_PEAK}).",
        )
    return None


def _must_overshoot(needs: Requirements) -> bool:
    """With two integrators in the loop, the error after a setpoint step sums to zero."""
    if needs.old is None or needs.limits.max_overshoot is None:
        return False
    return bool(abs(np.sum(1 - needs.old.tracking())) < needs.old.setpoint_iae() / 10)


def _without_proposal(
    candidate: Controller | None, needs: Requirements, settings: Settings, objective: Objective, cost: Objective
) -> Decision:
    """Tell a loop that is fine from one that the evidence or the limits keep us from improving."""
    unchecked = replace(needs, certifier=None)
    uncertified = _search(unchecked, settings, objective)
    if uncertified and _is_aggressive(needs):
        raise _too_aggressive(uncertified, needs)
    if uncertified and case_for(uncertified, unchecked, cost):
        raise Refusal(
            "not_enough_evidence",
            "Better gains seem to exist, but the data cannot certify them. Log more steps, larger and "
            "sharper ones if the process allows.",
            progress=0.9,
        )
    stated = [key for key in ("max_overshoot", "max_output_noise") if getattr(needs.limits, key) is not None]
    others = ", ".join([*stated, *["bounds"] * bool(needs.installation.bounds), "max_change"])
    if wrong := [*filter(None, [levels.fault(needs, needs.old)]), *(each.message for each in running_breaches(needs))]:
        weight = " An integrating plant needs a lower setpoint_weight for that." * _must_overshoot(needs)
        message = f"{' '.join(wrong)} No gains inside the limits cure that.{weight} Relax one of: {others}."
        raise Refusal("no_feasible_controller", message, progress=1.0)
    if needs.old is None or _is_aggressive(needs):
        richer = "Allow a PID, or raise" if settings.structure_for(needs.running) == "pi" else "Raise"
        aggressive = f"The running tuning is too aggressive: {_lack_of_margin(needs)}. " if needs.old else ""
        raise Refusal(
            "no_feasible_controller",
            f"{aggressive}No controller of this structure keeps the peak sensitivity below "
            f"{needs.limits.max_sensitivity:g} inside the other limits. {richer} max_sensitivity or {others}.",
            progress=1.0,
        )
    if _may_be_fragile(needs):
        message = f"The running tuning may be too aggressive: {_lack_of_margin(needs)}. More setpoint steps will tell."
        raise Refusal("not_enough_evidence", message, progress=0.9)
    if needs.aim.undecided:
        return Decision(None, (levels.ASK_FOR_GOAL,))
    best = uncertified or candidate
    gain = best and gain_of(best, needs, cost)
    if not gain or gain.high >= 2 * _WORTHWHILE or gain.value >= _WORTHWHILE:
        message = "The data do not show that other gains would do better. Keep these; more setpoint steps will tell."
        return Decision(None, (Reason("gain_uncertain", message),))
    message = (
        f"The running tuning is about as good as any inside the limits, with at most {max(gain.high, 0):.0%} to gain. "
        f"Its peak sensitivity is {needs.old.peak_sensitivity():.2f} (lower is more robust). Leave it as it is."
    )
    return Decision(None, (Reason("already_good", message),))
