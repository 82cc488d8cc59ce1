"""The dialogue around each decision: check, show, ask, then check again and record.

No transaction is open while a person thinks, so what they were shown is checked afresh under the write lock.
"""

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.text import printable
from vrft_agent.agent.lifecycle import acknowledgements, decisions, rollbacks
from vrft_agent.agent.lifecycle.accounts import current_account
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
            loop = decisions.check_approval(session, self._clock.now(), self._config, self._account, proposal)
            subject = subject_of(session, self._clock.now(), self._config, proposal.design)
            bump, by_hand = _bump(session, loop, proposal)
        print_summary(subject, moves=False)
        say("\n".join(("", *filter(None, (bump, loop.config.caution, _terms(loop, by_hand=by_hand))))))
        self._confirm(f"Approve proposal {number} for {loop.name} as {self._account}?")
        with self._database.writing() as session:
            proposal = by_id(session, Proposal, number)
            decisions.approve(session, self._clock.now(), self._config, self._account, proposal, by_hand=by_hand)
        gains = describe(loop.config, proposal.controller)
        if proposal.write_back:
            say(f"Approved. The daemon will write {gains}.\n`vrft-agent status` follows it.")
            self._warn_if_unattended(proposal.expires_at)
        else:
            then = "the daemon will see them" if loop.has_gain_tags else f"then run `vrft-agent applied {number}`"
            say(f"Approved. Key in {gains} by {local_time(proposal.expires_at)}; {then}.")
            if by_hand:
                say(how_by_hand(loop.config))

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
            new, old = held(proposal.applied or proposal.previous), held(proposal.previous)
        say(f"Proposal {proposal.id} took {name}\n  from {old}\n  to   {new}")
        if loop.writes(proposal):
            question, outcome = "Have the daemon write the old gains back?", f"The daemon will write {old}."
        elif loop.has_gain_tags:
            question, outcome = "Will you key the old gains back in?", f"Key in {old}; the daemon will see them."
        else:
            question, outcome = "Have you keyed the old gains back in?", f"Recorded: {name} runs {old} again."
        self._confirm(question)
        with self._database.writing() as session:
            rollbacks.request_rollback(session, self._clock.now(), self._config, self._account, loop, proposal.id)
        say(outcome)
        if proposal.by_hand:
            say(how_by_hand(loop.config))
        elif loop.config.write_back:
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


def _terms(loop: LiveLoop, *, by_hand: bool) -> str:
    if loop.config.write_back and not by_hand:
        partners = f", or if {' or '.join(loop.partners)} does" if loop.partners else ""
        return (
            f"If you approve, the agent WRITES the new gains to {loop.plc} and watches the loop.\n"
            f"If it oscillates or clearly worsens{partners}, the agent rolls back without asking."
        )
    return (
        "The agent writes nothing to this loop: if you approve, you key the new gains in.\n"
        "It then watches the loop, and raises an alarm if you should roll back."
    )


def say(text: str) -> None:
    print(printable(text), flush=True)
