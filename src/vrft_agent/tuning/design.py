"""The two questions that the rest of the product asks: what should this loop run, and would this candidate be safe?"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.choice import prediction, process, reference
from vrft_agent.tuning.choice.decision import Decision, decide_automatically, decide_by_reference
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.diagnosis.look import Study
from vrft_agent.tuning.diagnosis.study import investigate, require_usable
from vrft_agent.tuning.diagnosis.swing import swing_first, swinging
from vrft_agent.tuning.diagnosis.valve import backlash_note, sticking_refusal
from vrft_agent.tuning.experiment.plan import first_test_is_due, plan_test
from vrft_agent.tuning.fitting.performance import UncertainPlant
from vrft_agent.tuning.fitting.plant_fit import as_estimate
from vrft_agent.tuning.health.figures import MIN_SHARE
from vrft_agent.tuning.loads import findings
from vrft_agent.tuning.loads.selection import select_loads, with_loads
from vrft_agent.tuning.numerics.polynomials import delayed
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.screening import explanations
from vrft_agent.tuning.screening.screen import Screened, screen
from vrft_agent.tuning.terms.controller import Controller, Holdable, TransferFunction
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.kind import may_resonate
from vrft_agent.tuning.terms.load import Load
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.terms.verdict import Certificate, PlantModel, Verdict
from vrft_agent.tuning.valve.finding import inspect_valve


def design(data: LoopData, settings: Settings, second: LoopData | None = None) -> Verdict:
    """Propose a certified controller, keep the running one, or refuse with the cause.

    `second` is the repeated experiment that the IV estimator needs. Data that cannot support a change give a verdict
    of `refuse`; only settings that contradict the data's shape raise `InputError`.
    """
    return design_for_plc(data, settings, None, second)


def design_for_plc(
    data: LoopData, settings: Settings, holdable: Holdable | None, second: LoopData | None = None
) -> Verdict:
    """`design`, with the choice and the certificate made on gains that the PLC can hold."""
    if (second is None) == (settings.estimator == "iv"):
        raise InputError('A second log and estimator = "iv" go together; give both or neither.')
    with np.errstate(all="ignore"):
        screened, valve = screen(data, settings), inspect_valve(data)
    unexamined = tuple(Load(name, False, "not_examined") for name in data.loads)
    verdict, needs = replace(_opening(screened, valve, settings), loads=unexamined), None
    try:
        with _guarded():
            with _unless_sticking(valve):
                require_usable(screened, settings)
                found = _for_given_reference(screened, second, settings)
                verdict = replace(verdict, estimate=found.estimate if found else None)
            verdict = replace(verdict, loads=tuple(select_loads(screened, data.loads)))
            study = _study(data, screened, verdict.loads, settings)
            verdict = _with_findings(verdict, study)
            needs = _requirements(study, screened, settings, holdable)
            decision = _decide(data, study, needs, found, settings)
            verdict = _conclude(verdict, decision, needs, study.certifier)
    except Refusal as refusal:
        verdict = replace(verdict, reasons=(refusal.reason, *verdict.reasons), progress=refusal.progress)
    with np.errstate(all="ignore"):
        return swing_first(replace(verdict, test=plan_test(verdict, screened, needs, settings)), data, settings)


def check(data: LoopData, settings: Settings, candidates: Sequence[Controller]) -> list[Certificate]:
    """For each candidate, whether the data establish that it stabilises the loop. Limits play no part."""
    try:
        with _guarded():
            screened = screen(data, settings)
            with _unless_sticking(inspect_valve(data)):
                require_usable(screened, settings)
            study = _study(data, screened, select_loads(screened, data.loads), settings, candidates)
            return [study.certifier.certify(study.rate.law(candidate)) for candidate in candidates]
    except Refusal as refusal:
        return [Certificate(False, (refusal.reason,)) for _ in candidates]


@contextmanager
def _unless_sticking(valve: Valve | None) -> Iterator[None]:
    """A sticking valve ends the design after this block, and leads any refusal from inside it."""
    refusal = sticking_refusal(valve) if valve and valve.sticking else None
    with _unless(refusal):
        yield
    if refusal:
        raise refusal


def _study(
    data: LoopData, screened: Screened, loads: Sequence[Load], settings: Settings, candidates: Sequence[Controller] = ()
) -> Study:
    """An actuator at its end stop may be another plant, so where no one plant fits, those rows are left out."""
    if tied := misfit.tied_loads(loads):
        raise tied
    try:
        return investigate(with_loads(screened, data.loads, loads), settings, candidates)
    except Refusal as refusal:
        if screened.time_saturated and refusal.reason.code in ("plant_changed", "poor_fit", "load_with_setpoint"):
            with suppress(Refusal):
                inside = screen(data, settings, without_limits=True)
                require_usable(inside, settings)
                study = investigate(with_loads(inside, data.loads, loads), settings, candidates)
                return replace(study, masks=(*study.masks, *(m for m in inside.masks if m not in screened.masks)))
        raise


@contextmanager
def _guarded() -> Iterator[None]:
    """Degenerate data end in a singular matrix or an overflow, which means that no plant fits them."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise misfit.poor_fit() from error


@contextmanager
def _unless(cause: Refusal | None) -> Iterator[None]:
    """A refusal gives way to the `cause` behind it, if there is one."""
    try:
        yield
    except Refusal as refusal:
        raise cause or refusal from None


def _opening(screened: Screened, valve: Valve | None, settings: Settings) -> Verdict:
    """What every verdict on these data says."""
    estimated = settings.controller == "from-data" and screened.running is not None
    notes = [explanations.controller_estimated(screened.running)] if estimated and screened.running else []
    notes += [backlash_note(valve)] if valve and not valve.sticking else []
    notes += explanations.block_notes(screened.block, settings.sample_time)
    notes += [explanations.data_masked(screened.masks)] if screened.masks else []
    return Verdict(
        verdict="refuse",
        reasons=tuple(notes),
        sample_time=settings.sample_time,
        running=screened.running,
        running_estimated=estimated,
        suggested=screened.check.suggested if screened.check.matches is False else None,
        route="auto" if settings.reference == "auto" else "reference",
        masks=screened.masks,
        valve=valve,
        time_saturated=screened.time_saturated,
        kind=settings.kind,
    )


def _for_given_reference(screened: Screened, second: LoopData | None, settings: Settings) -> reference.Estimated | None:
    if settings.reference == "auto":
        return None
    return reference.estimate(screened, screen(second, settings).stretches if second else [], settings)


def _with_findings(verdict: Verdict, study: Study) -> Verdict:
    if verdict.route == "auto":
        verdict = replace(verdict, estimate=as_estimate(study.fits[0]))
    loads = findings.described(verdict.loads, study.fits[0], study.bandwidth, study.rate.period)
    steps = findings.load_steps(study.upsets, study.fits[0])
    return replace(
        verdict,
        reasons=(*study.notes, *findings.notes(loads, steps), *verdict.reasons),
        masks=(*study.masks, *verdict.masks),
        gain_curve=study.nonlinearity.curve() if study.nonlinearity else None,
        loads=loads,
        load_steps=steps,
    )


def _requirements(study: Study, screened: Screened, settings: Settings, holdable: Holdable | None) -> Requirements:
    plant = UncertainPlant(*study.fits)
    conservative = may_resonate(settings.kind) and first_test_is_due(screened, settings)
    certifier = study.certifier.with_missed_resonances() if conservative else study.certifier
    return Requirements(study.rate, plant, settings.limits, screened.running, certifier, holdable, conservative)


def _decide(
    data: LoopData, study: Study, needs: Requirements, found: reference.Estimated | None, settings: Settings
) -> Decision:
    """Weak data may carry a certified change, but neither they nor a swinging loop justify `keep`.

    Nor do they justify a detuning, which costs performance, unless both estimates call for it.
    """
    with _unless(study.too_weak or study.reactive):
        if settings.reference == "auto":
            decision = decide_automatically(needs, settings)
        else:
            decision = decide_by_reference(needs, settings, found, study.fits[0])
    if study.too_weak and decision.reasons[0].code == "improves_robustness" and not needs.fragile_on_both():
        raise study.too_weak
    if decision.controller is None and (doubt := study.too_weak or swinging(data, settings)):
        raise doubt
    return decision


def _conclude(verdict: Verdict, decision: Decision, needs: Requirements, certifier: Certifier) -> Verdict:
    """The one place that makes a proposal, so the certificate is asked again here whatever found the candidate."""
    plant, period = needs.plant.nominal, needs.rate.period
    transfer = TransferFunction(tuple(delayed(plant.num, plant.delay)), tuple(plant.den))
    new = needs.rate.law(decision.controller) if decision.controller else None
    certificate = certifier.certify(new) if new else None
    if certificate and not certificate.certified:
        raise Refusal(certificate.reasons[0].code, certificate.reasons[0].message)
    notes = (*(certificate.reasons if certificate else ()), *misfit.instability_warning(needs.plant))
    claim, *others = decision.reasons
    if new and verdict.time_saturated >= MIN_SHARE:
        claim = explanations.saturated_first(claim, verdict.time_saturated)
    return replace(
        verdict,
        verdict="propose" if new else "keep",
        reasons=(claim, *others, *notes, *verdict.reasons),
        controller=decision.controller,
        progress=1.0,
        plant=PlantModel(transfer, period, process.describe(needs.plant, needs.rate)),
        certificate=certificate,
        prediction=prediction.predict(needs, new),
        curves=prediction.curves(needs, new, certifier),
    )
