"""Shows the judge each loop whose gains have just changed, with those that interact, and acts on its word.

It calls a person when new gains cannot be watched, when a write bumps the output, and when a rollback cures nothing.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.daemon.bump_meter import UNMEASURED, BumpMeter
from vrft_agent.agent.daemon.chores import Chore
from vrft_agent.agent.daemon.watched import Watched
from vrft_agent.agent.lifecycle.alarms import OF_THE_WATCH
from vrft_agent.agent.lifecycle.gain_comparison import keyed_from
from vrft_agent.agent.lifecycle.sets import is_whole
from vrft_agent.agent.lifecycle.tunings import abandon_watch
from vrft_agent.agent.lifecycle.watches import note_blindness, note_judgement, note_recheck
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.clock import Clock
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Alarm, AlarmCause, Json, Proposal, Tuning
from vrft_agent.storage.queries import UNDER_WATCH, newest
from vrft_agent.tuning.watch.judgement import Judgement

# A watch may go this long without a judgement on good data: seconds for a reconnection, and ticks for a slow loop.
BLIND_SECONDS = 30.0
BLIND_TICKS = 5
# Progress is shown in percent, so a smaller advance is stored only after this many seconds. Each is a write to disk.
LEAST_PROGRESS, NOTE_INTERVAL = 0.01, 10.0

_WATCHED = (
    select(Proposal.id, Proposal.loop, Proposal.recheck)
    .where(UNDER_WATCH)
    .union_all(select(Proposal.id, Proposal.loop, Proposal.recheck).where(Proposal.recheck))
)
_BLIND = select(Alarm.loop, Alarm.cause, Alarm.acknowledged).where(Alarm.cause.in_(OF_THE_WATCH))


class Watcher:
    """`flowing` says whether a loop gives good rows, and `doubt` why its program may not be running."""

    def __init__(
        self,
        database: Database,
        clock: Clock,
        loops: Mapping[str, LiveLoop],
        flowing: Callable[[str], bool],
        doubt: Callable[[str], str | None],
    ) -> None:
        self._database, self._loops, self._flowing, self._doubt, self._clock = database, loops, flowing, doubt, clock
        self._chores: dict[tuple[str, int], Chore] = {}  # so that one loop's trouble is its own
        self._watched: dict[int, Watched] = {}
        self._bumps = BumpMeter(database, clock)
        self._blind_since: dict[tuple[int, str], float] = {}  # by proposal and loop
        self._alarms: dict[tuple[str, AlarmCause], bool] = {}  # whether each is acknowledged

    def look(self) -> None:
        with self._database.reading() as session:
            watched, written = session.execute(_WATCHED).all(), session.execute(UNMEASURED).all()
            self._alarms = {(name, cause): seen for name, cause, seen in session.execute(_BLIND)} if watched else {}
        jobs = [*(("watch", number, name) for number, name, _ in watched), *(("bump", *write) for write in written)]
        self._chores = {(job, n): self._chores.get((job, n)) or Chore(job, name) for job, n, name in jobs}
        self._watched = {number: self._watched[number] for number, *_ in watched if number in self._watched}
        self._blind_since = {
            key: since for key, since in self._blind_since.items() if ("watch", key[0]) in self._chores
        }
        for number, name in written:
            if loop := self._loops.get(name):
                self._chores["bump", number].run(self._bumps.look, loop, number)
        for number, name, rolled_back in watched:
            if (loop := self._loops.get(name)) and self._is_due(number):
                self._chores["watch", number].run(self._recheck if rolled_back else self._look_at, loop, number)
            if loop and not rolled_back:
                self._check_sight(loop, number)

    def _is_due(self, number: int) -> bool:
        watched = self._watched.get(number)
        return watched is None or self._clock.monotonic() - watched.judged_at >= watched.interval

    def _look_at(self, loop: LiveLoop, number: int) -> None:
        with self._database.reading() as session:
            proposal = session.get_one(Proposal, number)
            if not is_whole(proposal):
                return
            watched = self._watch_on(session, loop, proposal)
            watched.last = None
            excused = self._alarms.get((loop.name, "blind_partner"), False)
            started, loops = self._clock.monotonic(), self._in_sight(loop, number) if excused else self._loops
            judgement = watched.judge(session, loops, proposal)
        if judgement and judgement.decision != "roll_back" and (doubt := self._doubt(loop.name)):
            judgement = replace(judgement, decision="watch", message=f"The watch is paused: {doubt}")
        watched.last, others = judgement, self._words_on(watched.fellows)
        waiting = [name for name, fellow in watched.fellows.items() if fellow not in others]
        if judgement and judgement.decision == "confirm" and waiting:
            message = f"Nothing wrong so far. Still watching {' and '.join(waiting)}."
            judgement = replace(judgement, decision="watch", message=message)
        if judgement is None:
            with self._database.writing() as session:
                if proposal_now := newest(session, Proposal, loop.name, Proposal.id == number, UNDER_WATCH):
                    reason = "The configuration was edited: the new sample_time would not show an oscillation."
                    abandon_watch(session, self._clock.now(), proposal_now, reason)
        elif _worth_storing(judgement, proposal.judgement, started - watched.noted_at):
            with self._database.writing() as session:
                note_judgement(session, self._clock.now(), loop, number, judgement, self._swinging(number), others)
            watched.noted_at = started
        watched.judged_at = started

    def _watch_on(self, session: Session, loop: LiveLoop, proposal: Proposal) -> Watched:
        if proposal.id not in self._watched:
            self._watched[proposal.id] = Watched(session, loop, proposal)
        return self._watched[proposal.id]

    def _words_on(self, fellows: Mapping[str, int]) -> dict[int, Judgement]:
        """On those of a set's proposals that could be confirmed."""
        last = {number: self._watched[number].last for number in fellows.values() if number in self._watched}
        return {number: word for number, word in last.items() if word and word.decision == "confirm"}

    def _swinging(self, number: int) -> str | None:
        watches = (self._watched.get(each) for each in (number, *self._watched[number].fellows.values()))
        return " and ".join(dict.fromkeys(each.swinging for each in watches if each and each.swinging)) or None

    def _recheck(self, loop: LiveLoop, number: int) -> None:
        """See whether the old gains have cured what the watch found, for as long as they and those of its set run."""
        with self._database.reading() as session:
            proposal = session.get_one(Proposal, number)
            watched, members = self._watch_on(session, loop, proposal), proposal.members
            watched.judged_at, ended, trouble = self._clock.monotonic(), True, None
            if any(member.state == "applied" for member in members):
                return
            back = [each for each in (newest(session, Tuning, member.loop) for member in members) if each]
            if all(keyed_from(tuning, member.previous) for tuning, member in zip(back, members, strict=True)):
                last = max(back, key=lambda tuning: tuning.id)
                ended, trouble = watched.recheck(session, self._in_sight(loop, number), proposal, last)
        if ended:
            with self._database.writing() as session:
                note_recheck(session, self._clock.now(), number, trouble)

    def _in_sight(self, loop: LiveLoop, number: int) -> dict[str, LiveLoop]:
        """The loop, and those of its partners that have not long been without data."""
        fellows = [self._loops[name] for name in self._watched[number].fellows if name in self._loops]
        others = (*self._partners(loop, number), *fellows)
        return {loop.name: loop} | {each.name: each for each in others if not self._lost(each, number)}

    def _partners(self, loop: LiveLoop, number: int) -> list[LiveLoop]:
        names = self._watched[number].partners if number in self._watched else loop.partners
        return [self._loops[name] for name in names if name in self._loops]

    def _lost(self, loop: LiveLoop, number: int, problem: str | None = None) -> bool:
        """Whether the watch on that proposal has long been unable to judge this loop."""
        now = self._clock.monotonic()
        since = self._blind_since.pop((number, loop.name), now)
        if problem is None and self._flowing(loop.name):
            return False
        self._blind_since[number, loop.name] = since
        return now - since > BLIND_SECONDS + BLIND_TICKS * loop.sample_time

    def _check_sight(self, loop: LiveLoop, number: int) -> None:
        problem = self._chores["watch", number].problem
        if self._lost(loop, number, problem):
            why = problem or self._doubt(loop.name) or "The loop gives no good data."
            self._note_sight(loop, number, "blind_watch", why)
        elif problem is None and self._flowing(loop.name):
            self._note_sight(loop, number, "blind_watch", None)
        if lost := [each.name for each in self._partners(loop, number) if self._lost(each, number)]:
            why = (
                f"The watch on proposal {number} gets no good data from {' and '.join(lost)}, which the new gains "
                "could upset. Look at it. If you acknowledge this, the watch goes on without it."
            )
            self._note_sight(loop, number, "blind_partner", why)
        elif all(self._flowing(each.name) for each in self._partners(loop, number)):
            self._note_sight(loop, number, "blind_partner", None)

    def _note_sight(self, loop: LiveLoop, number: int, cause: AlarmCause, why: str | None) -> None:
        if (why is not None) != ((loop.name, cause) in self._alarms):
            with self._database.writing() as session:
                note_blindness(session, self._clock.now(), loop.name, number, cause, why)


def _worth_storing(judgement: Judgement, stored: Json | None, age: float) -> bool:
    if stored and judgement.decision == "watch" and 0 < judgement.progress - stored["progress"] < LEAST_PROGRESS:
        return age >= NOTE_INTERVAL
    return asdict(judgement) != stored
