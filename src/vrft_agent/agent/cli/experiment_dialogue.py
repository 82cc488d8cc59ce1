"""The dialogue around each decision on a setpoint test."""

from collections.abc import Sequence

from sqlalchemy.orm import Session

from vrft_agent.agent.cli.dialogue import Desk, for_the_record, say
from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.decisions import DecisionError
from vrft_agent.agent.lifecycle.experiments import decisions
from vrft_agent.agent.lifecycle.experiments.rounds import pending_with, waits_for
from vrft_agent.agent.lifecycle.experiments.states import OPEN, WAITING, plan_of, state_at
from vrft_agent.agent.lifecycle.experiments.strain import strain_of
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.loops.guards import guards_of
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.agent.loops.move_monitor import bands
from vrft_agent.agent.reports.plan import plan_figures
from vrft_agent.agent.reports.terminal import print_plan
from vrft_agent.agent.views.listings import last_good_row, local_time
from vrft_agent.agent.views.status import daemon_state
from vrft_agent.storage.models import Experiment
from vrft_agent.storage.queries import by_id
from vrft_agent.tuning.terms.experiment import MAX_ROUNDS
from vrft_agent.tuning.terms.wording import number_text

# Seconds for which `stop-test` waits to tell how it went, and between its looks.
STOP_WAIT, POLL_PERIOD = 15.0, 0.1

_TERMS = {
    "none": "The agent writes nothing: if you approve, you make these moves, and it recognises them in the data.\n"
    "Start from a calm loop. If the test is aborted, an alarm asks you to put the setpoint back.",
    "bias": "If you approve, the agent WRITES these moves to the bias tag on {plc}, once the loop is calm.\n"
    "If the agent dies or loses the link, the PLC's program zeroes the bias within 5 s.",
    "setpoint": "If you approve, the agent WRITES these moves to the SETPOINT on {plc}, once the loop is calm.\n"
    "If the agent dies or loses the link, the setpoint STAYS OFFSET by up to {step:g} until it is back.",
}


class ExperimentDesk(Desk):
    def approve_test(self, number: int, *, group: bool = False) -> None:
        now = self._clock.now()
        with self._database.reading() as session:
            test = by_id(session, Experiment, number)
            loop = decisions.check_approval(session, now, self._config, self._account, test)
            by_hand = test.terms["write"] == "none"
            if group and by_hand:
                raise DecisionError(f"Test {number} is made by hand, so it is approved alone; leave out --group.")
            origin = self._origin(session, loop) if by_hand else None
            in_round = pending_with(session, now, self._config, loop, test)
            tests = in_round if group else [test]
            ahead = waits_for(session, now, self._config, loop) if len(tests) == 1 else None
            for each in tests:
                if each is not tests[0]:
                    say("")
                self._show(session, each, origin)
        if len(tests) > 1:
            say("\nThey run one at a time, inner loops first. If one is aborted or stopped, the rest are called off.")
        elif others := [each for each in in_round if each is not test]:
            say(f"\nAlso pending: {_named(others)}. `vrft-agent approve-test {number} --group` approves them together.")
        self._confirm(f"Approve {_named(tests)} as {self._account}?")
        with self._database.writing() as session:
            tests = [by_id(session, Experiment, each.id) for each in tests]
            decisions.approve(session, self._clock.now(), self._config, self._account, tests[0], origin, tests[1:])
        deadline = min(each.expires_at for each in tests)
        if by_hand:
            say(f"Approved. Make the first move by {local_time(deadline)}. `vrft-agent status` follows it.")
        else:
            first, it = f" It first waits for {ahead}." if ahead else "", "them" if len(tests) > 1 else "it"
            stop = f"`vrft-agent stop-test {tests[-1].loop}`"
            say(f"Approved.{first} `vrft-agent status` follows {it}, and {stop} stops {it}.")
            self._warn_if_unattended(deadline)

    def _show(self, session: Session, test: Experiment, origin: float | None) -> None:
        loop = self._config.loops[test.loop]
        print_test(session, self._clock.now(), self._config, test, origin)
        say("\n" + _TERMS[test.terms["write"]].format(plc=loop.plc, step=test.step))
        if loop.tags and loop.tags.auto is None:
            say("The loop has no tags.auto, so the agent cannot see that it is in automatic.")

    def _origin(self, session: Session, loop: LiveLoop) -> float:
        """The setpoint that a person's moves start from. They may begin at once, so the guards must be ready."""
        if daemon_state(session, self._clock.now(), self._config) != "running":
            raise DecisionError("The daemon is not running, so your moves would not be recorded. Start it first.")
        row = last_good_row(session, loop.name)
        if row is None or row.auto != 1:
            raise DecisionError(f"{loop.name} is not seen to be in automatic; see `vrft-agent status`, and try again.")
        for guard in guards_of(self._config, loop, partners_now(session, loop)):
            seen = last_good_row(session, guard.name, signal=not isinstance(guard.source, LiveLoop))
            if wait := guard.not_well_inside([seen]) if seen else f"good data from {guard.name}, which it guards":
                raise DecisionError(f"The test of {loop.name} cannot be approved yet; it has to wait for {wait}.")
        return row.r

    def reject_test(self, number: int, reason: str) -> None:
        reason = for_the_record(reason)
        with self._database.writing() as session:
            test = by_id(session, Experiment, number)
            decisions.reject(session, self._clock.now(), self._config, self._account, test, reason)
        say(f"Rejected test {number}.")

    def stop_test(self, name: str) -> None:
        name = self._known(name)
        with self._database.writing() as session:
            number = decisions.stop(session, self._clock.now(), self._account, name).id
        deadline = self._clock.monotonic() + STOP_WAIT
        while True:
            with self._database.reading() as session:
                test = session.get_one(Experiment, number)
                attended = daemon_state(session, self._clock.now(), self._config) in ("running", "stalled")
            if test.state != "running":
                return say(f"Test {number} is {test.state}. {test.note}")
            if not attended or self._clock.monotonic() > deadline:
                why = "has not ended it yet" if attended else "is not running"
                return say(f"Test {number} is to stop, but the daemon {why}. See that the setpoint is {test.origin:g}.")
            self._clock.sleep(POLL_PERIOD)


def _named(tests: Sequence[Experiment]) -> str:
    return " and ".join(f"test {test.id} for {test.loop}" for test in tests)


def _guard_facts(session: Session, config: Config, loop: LiveLoop) -> list[tuple[str, str]]:
    partners = partners_now(session, loop)
    guards = guards_of(config, loop, partners)
    blind = sorted(partners.keys() - {guard.name for guard in guards})
    return [
        *(("Guards", str(guard)) for guard in guards),
        *(("Unguarded", f"its partner {name}, which is not collected") for name in blind),
    ]


def print_test(session: Session, now: float, config: Config, test: Experiment, origin: float | None) -> None:
    state, loop = state_at(now, test), live_loop(config, test.loop)
    head = f"{test.loop}: test {test.id} is {state}, round {test.round} of at most {MAX_ROUNDS}"
    facts = [("Expires", local_time(test.expires_at))] if state in WAITING else []
    if test.approved_at:
        facts += [("Approved", f"{local_time(test.approved_at)} by {test.approved_by}"), ("Note", test.note)]
    elif test.state != "pending":
        facts.append(("Note", test.note))
    if test.design_id is None:
        return print_plan(head, facts, None)
    plan = plan_of(test)
    facts += [("Why", plan.purpose), *plan_figures(plan)]
    if loop and state in OPEN:
        band = bands(plan, loop.config)
        limits = f"the measurement moves by {number_text(band.y)}, the output by {number_text(band.u)} or to a limit"
        facts.append(("Aborts", f"if {limits}, the mode or gains change, or the data fail"))
        facts += _guard_facts(session, config, loop)
    if strain := strain_of(test):
        facts.append(("Room used", ", ".join(f"{use.peak:.0%} of {name}'s" for name, use in strain.uses.items())))
    facts.append(("Plot", f"vrft-agent report --batch {test.design.batch_id}"))
    return print_plan(head, facts, plan, origin)
