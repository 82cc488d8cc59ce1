"""The dialogue around each decision: check, show, ask, then check again and record.

No transaction is open while a person thinks, so what they were shown is checked afresh under the write lock.
"""

from collections.abc import Collection, Mapping, Sequence

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.text import printable
from vrft_agent.agent.lifecycle import acknowledgements, decisions, rollbacks
from vrft_agent.agent.lifecycle.accounts import current_account
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.lifecycle.sets import way_in
from vrft_agent.agent.loops.bumps import bump_notice, how_by_hand, too_large
from vrft_agent.agent.loops.live import LiveLoop, describe, held, live_loop, stored_pid
from vrft_agent.agent.views.listings import last_good_row, local_time
from vrft_agent.agent.views.status import daemon_state
from vrft_agent.clock import Clock
from vrft_agent.errors import InputError
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Proposal, Tuning
from vrft_agent.storage.queries import by_id, newest, present_name
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.wording import listed_text


class Declined(decisions.DecisionError):
    """The person said no at the prompt."""


class Desk:
    """Acts as the operating-system account of this process."""

    def __init__(self, database: Database, clock: Clock, config: Config, *, ask: bool) -> None:
        self._database, self._clock, self._config, self._ask = database, clock, config, ask
        self._account = current_account()

    def approve(self, number: int) -> None:
        from vrft_agent.agent.reports.terminal import print_summary
        from vrft_agent.agent.views.designs import subject_of

        with self._database.reading() as session:
            proposal = by_id(session, Proposal, number)
            now, members = self._clock.now(), proposal.members
            loops = decisions.check_approval(session, now, self._config, self._account, proposal)
            subjects = [subject_of(session, now, self._config, member.design) for member in members]
            bumps = {member.loop: _bump(session, loops[member.loop], member) for member in members}
            watched = [name for loop in loops.values() for name in (*loop.partners, *partners_now(session, loop))]
        by_hand = [name for name, (_, large) in bumps.items() if large]
        for subject, loop in zip(subjects, loops.values(), strict=True):
            if subject is not subjects[0]:
                say("")
            print_summary(subject, moves=False)
            say("\n".join(("", *filter(None, (bumps[loop.name][0], loop.config.caution)))))
        say(_terms(loops, [name for name in dict.fromkeys(watched) if name not in loops], by_hand))
        what = listed_text(f"proposal {member.id} for {member.loop}" for member in members)
        self._confirm(f"Approve {what} as {self._account}?")
        with self._database.writing() as session:
            proposal = by_id(session, Proposal, number)
            decisions.approve(session, self._clock.now(), self._config, self._account, proposal, by_hand=by_hand)
            gains = way_in(proposal) if proposal.set_id else describe(loops[proposal.loop].config, proposal.controller)
        if proposal.write_back:
            say(f"Approved. The daemon will write {gains}.\n`vrft-agent status` follows it.")
            self._warn_if_unattended(proposal.expires_at)
            return
        reports = [f"`vrft-agent applied {member.id}`" for member in members if not loops[member.loop].has_gain_tags]
        then = f"then run {listed_text(reports)}" if reports else "the daemon will see them"
        say(f"Approved. Key in {gains} by {local_time(proposal.expires_at)}; {then}.")
        for name in by_hand:
            say(_about(proposal, name, how_by_hand(loops[name].config)))

    def reject(self, number: int, reason: str) -> None:
        reason = for_the_record(reason)
        with self._database.writing() as session:
            proposal = by_id(session, Proposal, number)
            decisions.reject(session, self._clock.now(), self._config, self._account, proposal, reason)
        say(f"Rejected proposal {number}.")

    def report_applied(self, number: int, own: Pid | None = None) -> None:
        with self._database.reading() as session:
            proposal = by_id(session, Proposal, number)
            loop = decisions.check_report(session, self._clock.now(), self._config, self._account, proposal)
        gains = describe(loop.config, loop.to_json(own) if own else proposal.controller)
        self._confirm(f"Does {loop.name} run {gains} now?")
        with self._database.writing() as session:
            proposal = by_id(session, Proposal, number)
            decisions.report_applied(session, self._clock.now(), self._config, self._account, proposal, own)
        say(f"Recorded: {loop.name} runs {gains}. The daemon watches how it does.")

    def roll_back(self, name: str) -> None:
        name = self._known(name)
        with self._database.reading() as session:
            last = newest(session, Proposal, name, Proposal.applied_id.is_not(None))
            if last and live_loop(self._config, name) is None:
                raise decisions.DecisionError(
                    f"{self._config.path} does not collect {name}. {rollbacks.way_back(last)}"
                )
        loop = live_loop(self._config, self._config.loop_name(name))
        if loop is None:
            raise InputError(f"{self._config.path}: loops.{name} has no plc and tags, so it has no proposals.")
        with self._database.reading() as session:
            proposal = rollbacks.check_rollback(session, self._config, self._account, loop)
            steps = rollbacks.to_undo(self._config, proposal)
            for member, _ in steps:
                new, old = held(member.applied or member.previous), held(member.previous)
                say(f"Proposal {member.id} took {member.loop}\n  from {old}\n  to   {new}")
            if proposal.set_id:
                old = ", then ".join(f"{member.loop} ({held(member.previous)})" for member, _ in steps)
                say(f"They went in as a set, and go back in this order: {old}.")
            for member, its_loop in steps:
                for warning in rollbacks.retuned_partners(session, its_loop, member):
                    say(f"WARNING: {warning}")
        writes = all(its_loop.writes(member) for member, its_loop in steps)
        if writes:
            question, outcome = "Have the daemon write the old gains back?", f"The daemon will write {old}."
        elif all(its_loop.has_gain_tags for _, its_loop in steps):
            question, outcome = "Will you key the old gains back in?", f"Key in {old}; the daemon will see them."
        else:
            who = "the set" if proposal.set_id else name
            question, outcome = "Have you keyed the old gains back in?", f"Recorded: {who} runs {old} again."
        self._confirm(question)
        with self._database.writing() as session:
            rollbacks.request_rollback(session, self._clock.now(), self._config, self._account, loop, proposal.id)
        say(outcome)
        for member, its_loop in steps:
            if member.by_hand:
                say(_about(member, member.loop, how_by_hand(its_loop.config)))
        if writes:
            self._warn_if_unattended(self._clock.now() + self._config.approval.write_within)

    def acknowledge(self, name: str, reason: str) -> None:
        name, reason = self._known(name), for_the_record(reason)
        with self._database.reading() as session:
            shown = acknowledgements.check_acknowledgement(session, self._config, self._account, name)
        for message in shown.messages:
            say(f"ALARM on {name}: {message}")
        alarms = "alarm" if len(shown.alarms) == 1 else "alarms"
        self._confirm(f"End the {alarms} and keep {held(shown.tuning)}, as {self._account}?")
        with self._database.writing() as session:
            acknowledgements.acknowledge(session, self._clock.now(), self._config, self._account, shown, reason)
        say(f"Acknowledged. {name} keeps {held(shown.tuning)}.")

    def _known(self, name: str) -> str:
        """A loop that has left the configuration may still need a person. A former name is never acted on."""
        with self._database.reading() as session:
            if newest(session, Tuning, name):
                return name
            if name not in self._config.loops and (present := present_name(session, name)):
                raise InputError(f"{name} is now called {present}; give that name.")
        return self._config.loop_name(name)

    def _confirm(self, question: str) -> None:
        if not self._ask:
            return
        try:
            answer = input(printable(f"{question} [y/N] "))
        except EOFError:
            print()
            raise Declined("There was no answer, so nothing was changed; --yes answers for a script.") from None
        if answer.strip().lower() not in ("y", "yes"):
            raise Declined("Nothing was changed.")

    def _warn_if_unattended(self, deadline: float) -> None:
        with self._database.reading() as session:
            state = daemon_state(session, self._clock.now(), self._config)
        if state == "stalled":
            say(f"The daemon stores nothing. Nothing is written unless it recovers by {local_time(deadline)}.")
        elif state != "running":
            say(f"The daemon is not running. Nothing is written unless it starts by {local_time(deadline)}.")


def for_the_record(reason: str) -> str:
    if not reason.strip():
        raise InputError("--reason is empty; say why, for the audit trail.")
    return reason.encode(errors="backslashreplace").decode()  # an argument need not be valid UTF-8


def _bump(session: Session, loop: LiveLoop, proposal: Proposal) -> tuple[str | None, bool]:
    """What to say of it, and whether it is so large that the gains must go in by hand."""
    old, new = stored_pid(proposal.previous.controller), stored_pid(proposal.controller)
    if not (old and new):
        return None, False
    row = last_good_row(session, loop.name)
    return bump_notice(loop.config, old, new, row), too_large(loop.config, old, new, row) is not None


def _about(proposal: Proposal, name: str, text: str) -> str:
    return f"{name}: {text}" if proposal.set_id else text


def _terms(loops: Mapping[str, LiveLoop], partners: Sequence[str], by_hand: Collection[str]) -> str:
    others = f", or if {' or '.join(partners)} does" if partners else ""
    plcs, order = listed_text(dict.fromkeys(loop.plc for loop in loops.values())), ", then ".join(loops)
    writes = decisions.agent_writes(loops.values(), by_hand)
    if len(loops) > 1 and writes:
        return (
            f"These gains are safe only together. If you approve, the agent WRITES them all to {plcs}: {order}.\n"
            f"If one does not go in, or a loop oscillates or clearly worsens{others}, it takes all back without asking."
        )
    if len(loops) > 1:
        return (
            f"These gains are safe only together, and the agent writes none of them. If you approve, you key them\n"
            f"all in, without a break: {order}. It then watches the loops, and raises an alarm if you should roll back."
        )
    if writes:
        return (
            f"If you approve, the agent WRITES the new gains to {plcs} and watches the loop.\n"
            f"If it oscillates or clearly worsens{others}, the agent rolls back without asking."
        )
    return (
        "The agent writes nothing to this loop: if you approve, you key the new gains in.\n"
        "It then watches the loop, and raises an alarm if you should roll back."
    )


def say(text: str) -> None:
    print(printable(text), flush=True)
