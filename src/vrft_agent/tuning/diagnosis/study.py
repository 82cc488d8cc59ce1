"""Studies screened data until one linear plant describes them, and says what it found on the way.

A finding with a remedy changes the data, which are then looked at again: a gain that follows the operating point is
linearised, the rows before a lasting change are dropped, and a log that begins at its only step is given the rest that
came before. The other findings are doubts, in the order in which a person should act on them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.diagnosis.change import Change, find_change, missed_since
from vrft_agent.tuning.diagnosis.excitation import is_excited, low_excitation
from vrft_agent.tuning.diagnosis.gain_curve import StaticNonlinearity, find_nonlinearity
from vrft_agent.tuning.diagnosis.look import Look, Study
from vrft_agent.tuning.fitting.plant_fit import refit_with_noise, with_alternatives
from vrft_agent.tuning.loads import start
from vrft_agent.tuning.loads.upsets import find_upsets
from vrft_agent.tuning.screening import explanations
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.screening.virtual_setpoint import invertible
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.kind import may_resonate
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import MIN_STRETCH, Stretch
from vrft_agent.tuning.terms.verdict import Mask, Reason
from vrft_agent.tuning.terms.wording import duration_text

_MIN_SAMPLES = 80
# An estimated gain is taken to be off by up to this many of its standard errors.
_GAIN_ERRORS = 2.0


def require_usable(screened: Screened, settings: Settings) -> None:
    if sum(map(len, screened.stretches)) < _MIN_SAMPLES:
        raise explanations.nothing_usable(screened, _MIN_SAMPLES)
    if not any(np.ptp(stretch.y) for stretch in screened.stretches):
        raise explanations.nothing_usable(screened, _MIN_SAMPLES, frozen=True)
    closed = settings.experiment == "closed-loop"
    if closed and np.isfinite(screened.setpoint).sum() < MIN_STRETCH:
        raise explanations.never_in_automatic(MIN_STRETCH)
    if closed and screened.check.matches is False and screened.running is not None:
        raise explanations.controller_mismatch(screened)
    if not (is_excited(screened) or start.first_guess(screened, settings)):
        raise low_excitation(screened, settings)
    if closed and screened.nominal_controller is None:
        raise explanations.controller_mismatch(screened)


def investigate(screened: Screened, settings: Settings, candidates: Sequence[Controller] = ()) -> Study:
    """Raises the Refusal that leads, where no tuning can come of these data."""
    look = Look(screened, settings, candidates)
    try:
        if not is_excited(screened):
            raise low_excitation(screened, settings)
        return _investigate(look)
    except Refusal as refusal:
        with suppress(Refusal):
            if study := _from_rest(look):
                return study
        could_be = start.first_guess(screened, settings) and not settings.starts_at_step
        raise (start.with_hint(refusal) if could_be else refusal) from None


def _investigate(look: Look, nonlinearity: StaticNonlinearity | None = None, changed: bool = False) -> Study:
    """`nonlinearity` has been taken out of the data already, and so have the rows from before the plant `changed`."""
    look, study = look.study()
    change = find_change(study.fits[0], study.bandwidth) or missed_since(study.upsets)
    found = None if nonlinearity else _nonlinearity(look, study)
    if found and not (change and change.strength > found.strength):
        return _linearised(look, found)
    if changed and study.upsets.disagreeing:
        return _trusted(study, look.settings)
    if change and study.too_weak:  # Data that hardly show the plant cannot show that it changed: a load would do.
        raise study.too_weak
    if change and not _disagree_before(change, study):
        return _after(change, look, nonlinearity)
    return _trusted(study, look.settings)


def _trusted(study: Study, settings: Settings) -> Study:
    agreeing = misfit.those_that_agree(study.fits, study.certifier)
    doubts = (
        misfit.late_oscillation(study.first_fit, study.bandwidth, settings.sample_time),
        # Moves too weak to show the plant cannot disagree about it.
        (study.upsets.disagreeing and study.too_weak) or misfit.disagreeing_moves(study.upsets, settings.sample_time),
        None if agreeing else study.too_weak or misfit.poor_fit(),
    )
    if doubt := next(filter(None, doubts), None):
        raise doubt
    return replace(study, fits=with_alternatives(agreeing, may_resonate(settings.kind)))


def _nonlinearity(look: Look, study: Study) -> StaticNonlinearity | None:
    return find_nonlinearity(study.fits[0], study.bandwidth) if look.law is None or invertible(look.law) else None


def _linearised(look: Look, nonlinearity: StaticNonlinearity) -> Study:
    stretches = [nonlinearity.linearised(stretch, look.law) for stretch in look.screened.stretches]
    higher = float(np.exp(nonlinearity.gain_error))  # which the linearised data hold once already
    gains = float(nonlinearity.gain.min()) / higher, higher ** (_GAIN_ERRORS - 1)
    study = _investigate(replace(look.at(stretches), gains=gains), nonlinearity)
    notes, too_weak = (*study.notes, nonlinearity.note()), study.too_weak or nonlinearity.doubt()
    return replace(study, nonlinearity=nonlinearity, notes=notes, too_weak=too_weak)


def _from_rest(look: Look) -> Study | None:
    """One move cannot show a curve or a change, so neither is sought."""
    guess, (first, *others) = start.first_guess(look.screened, look.settings), look.screened.stretches
    if guess is None or look.law is None:
        return None
    guessed = look.at([guess.before(first, look.law), *others]).with_upsets()
    rest = start.fitted(guess, guessed.fits[0]) if look.settings.starts_at_step or guessed.upsets.events else None
    if rest is None:
        return None
    gains = (float(np.exp(_GAIN_ERRORS * rest.error)),)
    study = _trusted(replace(look.at([rest.before(first, look.law), *others]), gains=gains).study()[1], look.settings)
    sure = look.settings.starts_at_step or start.answers_an_upset(study.upsets)
    return replace(study, notes=(rest.note(),)) if sure else None


def _disagree_before(change: Change, study: Study) -> bool:
    """A plant that changed was one plant until then. A load that comes with some moves also looks like a change."""
    if not study.upsets.disagreeing:
        return False
    fit, rows = study.fits[0], range(min(study.fits[0].problem.used[0].start, 0), change.earliest)
    if not (stretches := _within(fit.problem.used, rows, 2 * fit.problem.skip)):
        return False
    earlier = refit_with_noise(replace(fit.problem, stretches=stretches), fit)
    return earlier is None or len(find_upsets(earlier, study.bandwidth).disagreeing) > 1


def _within(stretches: Sequence[Stretch], rows: range, shortest: int = 0) -> list[Stretch]:
    parts = (s.part(*(max((row - s.start) // s.step, 0) for row in (rows.start, rows.stop))) for s in stretches)
    return [part for part in parts if len(part) >= MIN_STRETCH + shortest]


def _after(change: Change, look: Look, nonlinearity: StaticNonlinearity | None) -> Study:
    """A plant that changed for good is tuned from the later rows."""
    size = f"by about {change.size:.0%}" if change.size < 1 else "greatly"
    found = (
        f"The plant's response changed {size}, within the first "
        f"{duration_text(change.row * look.settings.sample_time)} of the data."
    )
    later = look.at(_within(look.screened.stretches, range(change.row, look.screened.stretches[-1].rows.stop)))
    refusal = Refusal("plant_changed", f"{found} The later data are too few to tune from; log more steps.")
    try:
        require_usable(later.screened, look.settings)
        if not is_excited(later.screened):
            raise refusal
        study = _investigate(later, nonlinearity, changed=True)
    except Refusal as cause:
        raise (cause if cause.reason.code == "load_with_setpoint" else refusal) from None
    note = Reason("plant_changed", f"{found} Only the later data were used.")
    masks = study.masks or (Mask(0, change.row, "before_change"),)
    return replace(
        study,
        too_weak=study.too_weak and refusal,
        notes=study.notes if study.masks else (note, *study.notes),
        masks=masks,
    )
