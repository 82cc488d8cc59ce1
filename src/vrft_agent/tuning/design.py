"""What should this loop run?"""

from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.choice import prediction
from vrft_agent.tuning.choice.decision import Decision, decide_automatically, decide_by_reference
from vrft_agent.tuning.choice.integral import integral_note
from vrft_agent.tuning.choice.levels import ASK_FOR_GOAL
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.diagnosis.swing import swing_first, swinging
from vrft_agent.tuning.examination import Examination, examine, guarded, plant_model, refused, unless
from vrft_agent.tuning.experiment.plan import plan_test
from vrft_agent.tuning.health.figures import MIN_SHARE, retune_from
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.screening import explanations
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.installation import PLAIN, Installation
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Retune, Verdict


def design(data: LoopData, settings: Settings, second: LoopData | None = None) -> Verdict:
    """Propose a certified controller, keep the running one, or refuse with the cause.

    `second` is the repeated experiment that the IV estimator needs. Data that cannot support a change give a verdict
    of `refuse`; only settings that contradict the data's shape raise `InputError`.
    """
    return design_for_plc(data, settings, PLAIN, second)


def design_for_plc(
    data: LoopData, settings: Settings, installation: Installation, second: LoopData | None = None
) -> Verdict:
    """`design`, with the choice and the certificate made on gains that the PLC can hold and the valves can bear."""
    return designed(data, settings, installation, second).verdict


@dataclass(frozen=True, eq=False)
class Designed:
    """A verdict with what it rests on. `needs` is None where the data do not show the plant."""

    verdict: Verdict
    examined: Examination
    needs: Requirements | None


def designed(
    data: LoopData, settings: Settings, installation: Installation, second: LoopData | None = None
) -> Designed:
    if (second is None) == (settings.estimator == "iv"):
        raise InputError('A second log and estimator = "iv" go together; give both or neither.')
    examined = examine(data, settings, second)
    verdict, needs = examined.verdict, None
    with np.errstate(all="ignore"):
        if examined.study:
            try:
                with guarded():
                    needs = examined.requirements(settings, installation)
                    verdict = replace(verdict, plant=None if examined.study.too_weak else plant_model(needs))
                    decision = _decide(data, examined, needs, settings)
                    verdict = conclude(verdict, decision, needs, examined.study.certifier)
            except Refusal as refusal:
                verdict = refused(verdict, refusal)
            verdict = replace(verdict, retune=_diagnosis(data, examined, verdict, settings, installation))
        test = plan_test(verdict, examined.screened, needs, settings, installation.caution)
        verdict = swing_first(replace(verdict, test=test), data, settings)
    unasked = settings.goal_is_open and ASK_FOR_GOAL not in verdict.reasons
    return Designed(replace(verdict, reasons=(*verdict.reasons, ASK_FOR_GOAL)) if unasked else verdict, examined, needs)


def _decide(data: LoopData, examined: Examination, needs: Requirements, settings: Settings) -> Decision:
    """Weak data may carry a certified change, but neither they nor a swinging loop justify `keep`.

    Nor do they justify a detuning, which costs performance, unless both estimates call for it.
    """
    study = examined.study
    assert study
    with unless(study.too_weak or study.reactive):
        if settings.reference == "auto":
            decision = decide_automatically(needs, settings)
        else:
            decision = decide_by_reference(needs, settings, examined.found, study.fits[0])
    if study.too_weak and decision.reasons[0].code == "improves_robustness" and not needs.fragile_on_both():
        raise study.too_weak
    if decision.controller is None and (doubt := study.too_weak or swinging(data, settings)):
        raise doubt
    return decision


def conclude(verdict: Verdict, decision: Decision, needs: Requirements, certifier: Certifier | None) -> Verdict:
    """The one place where a design makes a proposal, so the certificate is asked again whatever found the candidate."""
    assert certifier
    new = needs.loop(decision.controller).law if decision.controller else None
    certificate = certifier.certify(new) if new else None
    if certificate and not certificate.certified:
        raise Refusal(certificate.reasons[0].code, certificate.reasons[0].message)
    notes = [*(certificate.reasons if certificate else ()), *misfit.instability_warning(needs.plant)]
    claim, *others = decision.reasons
    if new and verdict.time_saturated >= MIN_SHARE:
        claim = explanations.saturated_first(claim, verdict.time_saturated)
    return replace(
        verdict,
        verdict="propose" if new else "keep",
        reasons=(claim, *others, *filter(None, [integral_note(needs)]), *notes, *verdict.reasons),
        controller=decision.controller,
        progress=1.0,
        plant=verdict.plant or plant_model(needs),
        certificate=certificate,
        prediction=prediction.predict(needs, new),
        curves=prediction.curves(needs, new, certifier),
    )


def _diagnosis(
    data: LoopData, examined: Examination, verdict: Verdict, settings: Settings, installation: Installation
) -> Retune | None:
    """What a design for the loop's goal, with no preferences, says of the running gains."""
    plain, unbounded = settings.without_preferences(), replace(installation, bounds=None)
    outcome, code = verdict.verdict, verdict.reasons[0].code
    gain = verdict.prediction.improvement if verdict.prediction else None
    same_form = plain.structure_for(verdict.running) == settings.structure_for(verdict.running)
    if not (same_form and replace(plain, structure=settings.structure) == settings and unbounded == installation):
        try:
            with guarded():
                needs = examined.requirements(plain, unbounded)
                decision = _decide(data, examined, needs, plain)
                outcome, code = "propose" if decision.controller else "keep", decision.reasons[0].code
                gain = prediction.gain_of(decision.controller, needs, needs.aim.cost) if decision.controller else None
        except Refusal as refusal:
            outcome, code, gain = "refuse", refusal.reason.code, None
    return retune_from(outcome, code, gain.value if gain else None, smooths=settings.goal == "averaging")
