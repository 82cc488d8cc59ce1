"""From data to a plant that can be trusted, or to the cause why there is none. Designs and checks both begin here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.choice import goals, process, reference
from vrft_agent.tuning.choice.movement import movement_of
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.diagnosis.look import Study
from vrft_agent.tuning.diagnosis.study import investigate, require_usable
from vrft_agent.tuning.diagnosis.valve import backlash_note, sticking_refusal
from vrft_agent.tuning.experiment.plan import first_test_is_due
from vrft_agent.tuning.fitting.plant_fit import as_estimate
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.loads import findings
from vrft_agent.tuning.loads.partner_tests import marked_for_fit
from vrft_agent.tuning.loads.selection import select_loads, with_loads
from vrft_agent.tuning.numerics.polynomials import delayed
from vrft_agent.tuning.screening import explanations
from vrft_agent.tuning.screening.screen import Screened, screen
from vrft_agent.tuning.terms.controller import Controller, TransferFunction
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.installation import Installation
from vrft_agent.tuning.terms.load import Load
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.terms.verdict import PlantModel, Verdict
from vrft_agent.tuning.valve.finding import inspect_valve


@dataclass(frozen=True, eq=False)
class Examination:
    """`verdict` holds what any verdict on these data says. Without a `study` it is their refusal.

    `found` is the estimate for a given reference.
    """

    screened: Screened
    verdict: Verdict
    study: Study | None = None
    found: reference.Estimated | None = None

    def requirements(self, settings: Settings, installation: Installation) -> Requirements:
        assert self.study
        study, screened = self.study, self.screened
        plant, factor = study.fits[0].plant, study.rate.factor
        aim = goals.aim_of(
            settings,
            lambda: goals.largest_load([s.decimated(factor) for s in screened.stretches], plant, study.bandwidth),
        )
        testable = settings.kind is None and first_test_is_due(screened, settings)
        return Requirements(
            rate=study.rate,
            plant=UncertainPlant(*study.fits, horizon=aim.horizon(plant)),
            limits=settings.limits,
            running=screened.running,
            certifier=study.certifier.with_missed_resonances() if testable else study.certifier,
            aim=aim,
            movement=movement_of(screened, plant, factor, settings.output_limits, installation.inner),
            installation=installation,
            conservative=testable or settings.kind == "motion",
        )


def examine(
    data: LoopData, settings: Settings, second: LoopData | None = None, candidates: Sequence[Controller] = ()
) -> Examination:
    """`candidates` are a person's controllers, for which no estimate is needed. Their form may rule out decimation."""
    with np.errstate(all="ignore"):
        valve, data = inspect_valve(data), marked_for_fit(data)
        screened = screen(data, settings)
    unexamined = tuple(Load(name, False, "not_examined") for name in data.loads)
    verdict, found = replace(_opening(screened, valve, settings), loads=unexamined), None
    try:
        with guarded():
            with _unless_sticking(valve):
                require_usable(screened, settings)
                found = None if candidates else _for_given_reference(screened, second, settings)
                verdict = replace(verdict, estimate=found.estimate if found else None)
            verdict = replace(verdict, loads=tuple(select_loads(screened, data.loads)))
            study = _study(data, screened, verdict.loads, settings, candidates)
            return Examination(screened, _with_findings(verdict, study), study, found)
    except Refusal as refusal:
        return Examination(screened, refused(verdict, refusal))


def refused(verdict: Verdict, refusal: Refusal) -> Verdict:
    return replace(verdict, reasons=(refusal.reason, *verdict.reasons), progress=refusal.progress)


def plant_model(needs: Requirements) -> PlantModel:
    plant = needs.plant.nominal
    transfer = TransferFunction(tuple(delayed(plant.num, plant.delay)), tuple(plant.den))
    return PlantModel(transfer, needs.rate.period, process.describe(needs.plant, needs.rate))


@contextmanager
def _unless_sticking(valve: Valve | None) -> Iterator[None]:
    """A sticking valve ends the design after this block, and leads any refusal from inside it."""
    refusal = sticking_refusal(valve) if valve and valve.sticking else None
    with unless(refusal):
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
def guarded() -> Iterator[None]:
    """Degenerate data end in a singular matrix or an overflow, which means that no plant fits them."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise misfit.poor_fit() from error


@contextmanager
def unless(cause: Refusal | None) -> Iterator[None]:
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
        goal=settings.goal,
        max_deviation=settings.max_deviation,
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
