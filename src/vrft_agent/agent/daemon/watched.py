"""What the daemon keeps in memory of a proposal under watch: a watch on its loop, and one on each partner."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlalchemy import ColumnElement, true
from sqlalchemy.orm import Session

from vrft_agent.agent.daemon.watch_reader import Reader, Span
from vrft_agent.agent.encoding.codec import controller_from_json, verdict_from_json
from vrft_agent.agent.lifecycle.gain_comparison import keyed_as
from vrft_agent.agent.lifecycle.partners import found_partners, is_led
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.errors import InputError
from vrft_agent.storage.models import Batch, Design, Proposal, Tuning
from vrft_agent.storage.queries import last_partner_change, newest
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.verdict import PlantModel, Prediction, Verdict
from vrft_agent.tuning.watch.judge import Watch, can_judge_at, look_interval, watch_time
from vrft_agent.tuning.watch.judgement import Judgement
from vrft_agent.tuning.watch.member import MemberWatch, unchanged_loop


@dataclass(frozen=True)
class _Member:
    """A loop to watch, by the rows of `loop`. An outer one that is not collected shows `indirectly`."""

    name: str
    loop: LiveLoop
    outer: bool = False
    indirectly: bool = False


class Watched:
    """`interval` is the seconds that may pass between two judgements, and `last` the latest of them.

    `fellows` are the other proposals of its set, by loop. Each has a watch of its own, so they are no `partners` here.
    A link that is found later has no rows that are known to be from before the change.
    """

    def __init__(self, session: Session, loop: LiveLoop, proposal: Proposal) -> None:
        self.fellows = {member.loop: member.id for member in proposal.members if member is not proposal}
        self._found = found_partners(session, loop.name, by=_changes(session, proposal)[0].since)
        self.partners = [name for name in dict.fromkeys((*loop.partners, *self._found)) if name not in self.fellows]
        self.last: Judgement | None = None
        self._verdict = replace(verdict_from_json(proposal.design.verdict), curves=None)
        self._readers: dict[str, Reader] = {}
        self._since = 0
        self.interval = look_interval(self._verdict)
        self.judged_at = self.noted_at = -math.inf

    @property
    def swinging(self) -> str | None:
        """The interacting loops that have gone on with an oscillation from before the change."""
        names = [name for name, reader in self._readers.items() if reader.watch.old_swing]
        return " and ".join(names) if names and (self.fellows or len(self._readers) > 1) else None

    def judge(self, session: Session, loops: Mapping[str, LiveLoop], proposal: Proposal) -> Judgement | None:
        """None if the loop is now sampled too slowly. Every tuning since the change has had the same gains.

        The rows from between a set's first change and its last count neither as before nor as after.
        """
        loop, applied = loops[proposal.loop], session.get_one(Tuning, proposal.applied_id)
        whole = _changes(session, proposal)[-1]
        readers = self._resume(whole)
        after = (Batch.tuning_id >= applied.id) & (Batch.id > (whole.after_batch_id if self.fellows else 0))
        span = Span(loop, _before(session, loop.name, proposal), after)
        reader = readers.get(loop.name)
        if (own := reader.judge(session) if reader else None) is None:
            verdict = _as_keyed(self._verdict, loop, proposal, applied)
            before = span.start(session, verdict)
            if not can_judge_at(verdict, before.sample_time):
                return None
            verdict, config = replace(verdict, sample_time=before.sample_time), loop.config
            watch = Watch(before.rows, verdict, config.output_limits, config.watch_time, led=is_led(session, loop))
            reader = readers[loop.name] = Reader(watch, span, before, on_trial=True)
            own = reader.judge_anew(session)
        partners = {
            name: self._judge_member(session, readers, member, proposal, whole)
            for name, member in self._members(loops, loop, self.partners).items()
        }
        self._readers = readers
        return _together(own, partners)

    def recheck(
        self, session: Session, loops: Mapping[str, LiveLoop], proposal: Proposal, restored: Tuning
    ) -> tuple[bool, str | None]:
        """Whether the look at the loops under the `restored` gains has ended, and what swings or runs away still."""
        readers, loop = self._resume(restored), loops[proposal.loop]
        others = self._members(loops, loop, [*self.partners, *self.fellows]).values()
        members = [replace(each, outer=False) for each in (_Member(loop.name, loop), *others)]
        judgements = {each.name: self._judge_member(session, readers, each, proposal, restored) for each in members}
        self._readers = readers
        for name, judgement in judgements.items():
            if readers[name].watch.unstable:
                return True, f"{name}: {judgement.message}"
        return all(judgement.decision != "watch" for judgement in judgements.values()), None

    def _members(self, loops: Mapping[str, LiveLoop], loop: LiveLoop, names: Sequence[str]) -> dict[str, _Member]:
        def leads(name: str) -> bool:
            inner = loops[name].config.inner if name in loops else None
            return self._found.get(name) == "outer" or (inner is not None and (inner == loop.name or leads(inner)))

        members = [_Member(name, loops[name], outer=leads(name)) for name in names if name in loops]
        if loop.led and not loop.outer_is_collected:
            members.append(_Member(f"{loop.name}'s outer loop", loop, indirectly=True))
        return {member.name: member for member in members}

    def _resume(self, since: Tuning) -> dict[str, Reader]:
        """After a failure, or when the last of the gains has been keyed in, reading starts again from the change."""
        readers = self._readers if self._since == since.id else {}
        self._readers, self._since = {}, since.id
        return readers

    def _judge_member(
        self, session: Session, readers: dict[str, Reader], member: _Member, proposal: Proposal, since: Tuning
    ) -> Judgement:
        """Its rows from the tuning `since` on, against those from before the proposal was applied."""
        if (reader := readers.get(member.name)) and (judgement := reader.judge(session)):
            return judgement
        loop, config = member.loop, member.loop.config
        after = (Batch.id > since.after_batch_id) & Batch.close_reason.is_distinct_from("history")
        span = Span(loop, _before(session, loop.name, proposal), after)
        controller, plant = (None, None) if member.indirectly else _as_it_runs(session, loop)
        verdict = unchanged_loop(controller, plant, loop.sample_time, self._verdict)
        duration = (None if member.indirectly else config.watch_time) or watch_time(verdict)
        before = span.start(session, verdict)
        room = None if member.indirectly else config.design.max_deviation
        verdict = replace(verdict, sample_time=before.sample_time, max_deviation=room)
        led = is_led(session, loop)
        watch = MemberWatch(
            before.rows, verdict, self._verdict, config.output_limits, duration, led=led, outer=member.outer
        )
        reader = readers[member.name] = Reader(watch, span, before, on_trial=False)
        self.interval = min(self.interval, look_interval(verdict))
        return reader.judge_anew(session)


def _as_keyed(verdict: Verdict, loop: LiveLoop, proposal: Proposal, applied: Tuning) -> Verdict:
    """For the gains that really run. Where a person keyed in others, nothing was predicted of them."""
    if applied.controller is None or keyed_as(loop.config.form, applied.controller, proposal.controller):
        return verdict
    prediction = verdict.prediction and Prediction(verdict.prediction.old, None)
    return replace(verdict, controller=controller_from_json(applied.controller), prediction=prediction)


def _changes(session: Session, proposal: Proposal) -> list[Tuning]:
    """The tunings that its set has become, oldest first."""
    ids = sorted(member.applied_id for member in proposal.members if member.applied_id)
    return [session.get_one(Tuning, number) for number in ids]


def _before(session: Session, name: str, proposal: Proposal) -> ColumnElement[bool]:
    """The batches that show the plant as it was just before the proposal. An earlier swing excuses nothing."""
    applied = _changes(session, proposal)[0]
    if member := next((member for member in proposal.members if member.loop == name), None):
        return (Batch.tuning_id == member.previous_id) & (
            Batch.id <= applied.after_batch_id if member.set_id else true()
        )
    tuning = newest(session, Tuning, name, Tuning.id < applied.id)
    first = last_partner_change(session, name, before=proposal.previous.after_batch_id + 1) + 1
    return (Batch.tuning_id == (tuning.id if tuning else 0)) & Batch.id.between(first, applied.after_batch_id)


def _as_it_runs(session: Session, loop: LiveLoop) -> tuple[Controller | None, PlantModel | None]:
    """The loop's gains, and the last plant that a design trusted."""
    tuning, design = newest(session, Tuning, loop.name), newest(session, Design, loop.name, Design.outcome != "refuse")
    controller = controller_from_json(tuning.controller) if tuning and tuning.controller else None
    if tuning and tuning.scheduled_at:
        with suppress(InputError):
            controller = loop.config.pid(tuning.gains)
    return controller, verdict_from_json(design.verdict).plant if design else None


def _together(own: Judgement, partners: Mapping[str, Judgement]) -> Judgement:
    """Any of the loops can call for the old gains, and it takes them all to confirm the new."""
    if own.decision == "roll_back" or not partners:
        return own
    own = replace(own, progress=min(each.progress for each in (own, *partners.values())))
    for name, partner in partners.items():
        if partner.decision == "roll_back":
            message = f"{name}, which interacts with this loop, was harmed. {partner.message}"
            return replace(own, decision="roll_back", message=message)
    if own.decision == "watch":
        return own
    unfinished = {name: partner.message for name, partner in partners.items() if partner.decision == "watch"}
    if waiting := [f"{name} ({pause})" if pause else name for name, pause in unfinished.items()]:
        return replace(own, decision="watch", message=f"Nothing wrong so far. Still watching {' and '.join(waiting)}.")
    notes = (f"No harm was seen in {name}. {partner.message}".rstrip() for name, partner in partners.items())
    return replace(own, message=" ".join((own.message, *notes)))
