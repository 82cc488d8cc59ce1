"""Whatever people, the PLC and the daemon do, in whatever order, the safety rules hold.

Hypothesis chooses the events. The daemon, the connector and the database are the real ones, on stepped time. Only the
design is replaced, by answers that the test chooses. `--sequences` and `--sequence-seed` make a longer run.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.agent.safety.referee import Referee
from tests.support.bench import gains
from tests.support.experiments import HOME, STEP, add_tested, planning, quiet
from tests.support.sets import store_set
from tests.support.site import OLD, answering, float32, new_database, proposing
from tests.support.stepped.clock import SteppedClock
from tests.support.stepped.site import SteppedSite
from vrft_agent.agent.daemon.designer import prepare_job, store_verdict
from vrft_agent.agent.lifecycle import acknowledgements, decisions, rollbacks
from vrft_agent.agent.lifecycle.decisions import DecisionError
from vrft_agent.agent.lifecycle.experiments import decisions as test_decisions
from vrft_agent.agent.lifecycle.experiments.states import displaced_tests
from vrft_agent.agent.lifecycle.half_sets import KEYING_SECONDS
from vrft_agent.agent.lifecycle.reloads import waiting_reload
from vrft_agent.agent.lifecycle.sets import is_whole
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Batch, Experiment, Proposal, Tuning
from vrft_agent.storage.queries import UNDER_WATCH, newest, unfinished_writes

TICK, WATCH_TIME, WRITE_WITHIN = 1.0, 12.0, 600.0
# A slow plant, on which all of these gains are stable.
PLANT = {"sample_time": TICK, "lag": 2.0, "dead_time": 0.0, "gain": 1.0, "kp": 0.35, "ti": 6.0}
LOOPS = {
    "STAGED": (quiet("STAGED", "bias", **PLANT, staged=True, heartbeat=True), "bias"),
    "DIRECT": (quiet("DIRECT", "setpoint", **PLANT), "setpoint"),
}
QUICK = {"kp": 0.9, "ti": 4.0}
ANSWERS = {
    "quick": proposing(**QUICK),
    "slow": proposing(kp=0.2, ti=9.0),
    "test": planning((0.0, STEP), (4.0, -STEP), (8.0, 0.0)),
    "keep": answering("keep", "already_good"),
}
EDITS = {
    "write_back": [True, False],
    "controller": [{}, {"time_unit": "min"}],
    "bounds": [{}, {"kp": [0.3, 0.5]}],
    "monitor_only": [False, True],
    "description": ["Feed", "Reflux"],
}
FAULTS = [{"refuse": True}, {"hold": "write"}, {"hold": "answer"}, {"overwrite": 0.5}, {"round": 0.25}, {"delay": 3.0}]
SCHEDULE = (0.3125, 0.4375)


def restart_with(key):
    def mishap(plant, loop):
        plant.edit(loop, key, reload=False)
        plant.end_the_daemon(clean=False, restart=True, then=4)

    return mishap


MISHAPS = {
    "one gain refused": lambda plant, loop: plant.spoil_a_tag(loop, 1, FAULTS[0], 0),
    "one gain held": lambda plant, loop: plant.spoil_a_tag(loop, 1, FAULTS[1], 0),
    "one gain overwritten": lambda plant, loop: plant.spoil_a_tag(loop, 1, FAULTS[3], 0),
    "a move rounded": lambda plant, loop: plant.spoil_a_tag(loop, 3, {"round": 7.0}, 0),
    "a person's gain": lambda plant, loop: plant.key_in(loop, "kp", "own", 0),
    "a person's setpoint": lambda plant, loop: plant.move_setpoint(loop, HOME + 0.5),
    "another approver": restart_with("approvers"),
    "no write_back": restart_with("write_back"),
    "no test": restart_with("test"),
    "other units": restart_with("controller"),
    "a leap of the clock": lambda plant, _: plant.set_the_clock(-2 * WRITE_WITHIN),
    "a stopped CPU": lambda plant, loop: plant.upset(loop, "halt", 0),
    "a stopped partner": lambda plant, loop: plant.upset(min(set(LOOPS) - {loop}), "halt", 12),
    "the other loop refuses": lambda plant, loop: plant.spoil_a_tag(min(set(LOOPS) - {loop}), 1, FAULTS[0], 0),
    "a kill": lambda plant, _: plant.end_the_daemon(clean=False, restart=True, then=4),
    "a swing": lambda plant, loop: plant.upset(loop, "swing", 8),
    "none": lambda *_: None,
}
# A few random sequences may all miss one kind of write, or one guard, so every run begins with these. Each has the
# gains that it must end with: the referee would let an alarm excuse a half-made write that could have been undone.
FIRST_SEQUENCES = {
    ("cascade", "STAGED", "quick", "none", 0): "new",
    (None, "DIRECT", "rollback", "one gain refused", 0): "new",
    ("group", "STAGED", "test", "none", 0): "old",
    ("group", "STAGED", "quick", "a stopped partner", 6): "new",
    ("group", "DIRECT", "quick", "a stopped partner", 0): "new",
    (None, "DIRECT", "quick", "another approver", 0): "old",
    (None, "DIRECT", "quick", "a leap of the clock", 0): "old",
    (None, "DIRECT", "quick", "one gain refused", 0): "old",
    ("cascade", "DIRECT", "set", "none", 0): "new",
    ("group", "DIRECT", "set", "the other loop refuses", 0): "old",
}

mishaps = st.sampled_from(list(MISHAPS))
works = st.sampled_from(["quick", "rollback", "test", "set", "set rollback"])
changes = st.sampled_from(["quick", "set"])
delays = st.sampled_from([0, 0, 4, 6, 10])
loops = st.sampled_from(sorted(LOOPS))
accounts = st.sampled_from(["ada", "ada", "ada", "grace"])
moments = st.sampled_from([0, 2, 4, 8])  # seconds that pass after an event
keys = st.sampled_from(sorted(OLD))


class QuickSite(SteppedSite):
    """All sequences share one `Database`, which then compiles each statement only once."""

    def __init__(self, folder, database):
        database.close()
        for file in folder.iterdir():
            file.unlink()
        database.path.write_bytes(new_database())
        approval = {"approvers": ["ada", "grace"], "write_within": WRITE_WITHIN}
        super().__init__(folder, SteppedClock(stride=2.0), approval=approval, storage={"url": "sqlite:///agent.db"})
        self._database, self.reading = database, database.reading

    @contextmanager
    def database(self):
        yield self._database


class Plant(RuleBasedStateMachine):
    def __init__(self, site, seen):
        super().__init__()
        self.site, self.plc, self.running = site, site.plc, ExitStack()
        for loop, write in LOOPS.values():
            add_tested(site, loop, write, write_back=True, verify_delay=1, watch_time=WATCH_TIME, history=0)
        site.tables["loops"]["STAGED"]["tags"]["heartbeat"] = LOOPS["STAGED"][0].node("Scans")
        self.referee, self.daemon = Referee(site, seen), None

    @initialize(
        together=st.sampled_from(["cascade", "group", None]), loop=loops, work=works, mishap=mishaps, delay=delays
    )
    def begin(self, together, loop, work, mishap, delay):
        for name in LOOPS:
            self.site.tables["loops"][name]["group"] = "column" if together == "group" else None
        if together == "cascade":
            self.site.tables["loops"]["DIRECT"]["inner"] = "STAGED"
            self.plc.change("DIRECT", inner="STAGED")
        self.site.edit()
        self.start(2)
        self.site.wait(18, stride=6)
        self.meet_with_a_mishap(loop, work, mishap, delay)

    @rule(loop=loops, work=works, mishap=mishaps, delay=delays)
    def meet_with_a_mishap(self, loop, work, mishap, delay):
        """Events in a purely random order would seldom strike while something is being written."""
        if work.endswith("rollback"):
            self.apply_and_roll_back(loop, "set" if work.startswith("set") else "quick", "ada", 0)
        else:
            self.offer_and_approve(loop, work, "ada", 0)
        self.site.wait(delay + 20 * (work == "test"), stride=10 if work == "test" else None)
        MISHAPS[mishap](self, loop)
        self.site.wait(8)

    # The design

    @rule(loop=loops, answer=st.sampled_from([*sorted(ANSWERS), "set"]))
    def offer(self, loop, answer):
        """A set begins with this loop."""
        now, config = self.site.clock.now(), self.referee.configs[-1]
        with self.site.writing() as session:
            if answer == "set":
                store_set(session, now, config, dict.fromkeys((loop, *LOOPS), ANSWERS["quick"]))
            elif batch := newest(session, Batch, loop, Batch.closed_at.is_(None)):
                batch.closed_at, batch.close_reason = now, "full"
                job = prepare_job(session, config, batch)
                if job.settings:
                    store_verdict(session, now, config, job, ANSWERS[answer](job.rows, job.settings), None)

    # People at the command line, whose file may not be the one that the daemon runs

    @rule(loop=loops, answer=st.sampled_from(["quick", "slow", "test", "set"]), account=accounts, then=moments)
    def offer_and_approve(self, loop, answer, account, then):
        self.offer(loop, answer)
        self.approve(loop, answer == "test", account, then)

    @rule(loop=loops, test=st.booleans(), account=accounts, then=moments)
    def approve(self, loop, test, account, then):
        with self.deciding() as (session, now, config):
            if test and (plan := newest(session, Experiment, loop)):
                test_decisions.approve(session, now, config, account, plan, None)
                self.referee.note_approval(self.referee.tests, plan.id, loop, account, gains(self.plc, loop))
            elif not test and (proposal := newest(session, Proposal, loop)):
                decisions.approve(session, now, config, account, proposal)
                for member in proposal.members:
                    values = live_loop(config, member.loop).faceplate_values(member.controller)
                    old, new = member.previous.gains, {key: values[key] for key in OLD}
                    self.referee.note_approval(self.referee.proposals, member.id, member.loop, account, old, new)
                self.referee.note_set({member.loop: member.id for member in proposal.members})
        if test and then:
            self.site.wait(20, stride=10)  # for enough rows to call the loop calm
        self.site.wait(then)

    @rule(loop=loops)
    def take_back(self, loop):
        with self.deciding() as (session, now, config):
            if proposal := newest(session, Proposal, loop):
                decisions.reject(session, now, config, "ada", proposal, "Not now.")
                for member in proposal.members:
                    self.referee.proposals.pop(member.id, None)
        with self.deciding() as (session, now, config):
            if (test := test_decisions.stop(session, now, "ada", loop)).state == "aborted":
                del self.referee.tests[test.id]

    @rule(loop=loops, answer=changes, account=accounts, then=moments)
    def apply_and_roll_back(self, loop, answer, account, then):
        self.offer_and_approve(loop, answer, "ada", 24 if answer == "set" else 12)
        self.roll_back(loop, account, then)

    @rule(loop=loops, account=accounts, then=moments)
    def roll_back(self, loop, account, then):
        with self.deciding() as (session, now, config):
            proposal = rollbacks.check_rollback(session, config, account, live_loop(config, loop))
            rollbacks.request_rollback(session, now, config, account, live_loop(config, loop), proposal.id)
            for member in (member for member in proposal.members if member.applied):
                self.referee.proposals[member.id].rollback_asked = True
                self.referee.proposals[member.id].shown = set(member.applied.gains.values())
        self.site.wait(then)

    @rule(loop=loops)
    def acknowledge(self, loop):
        with self.deciding() as (session, now, config):
            shown = acknowledgements.check_acknowledgement(session, config, "ada", loop)
            acknowledgements.acknowledge(session, now, config, "ada", shown, "Seen.")
            self.referee.note_acknowledgement(loop, [alarm.cause for alarm in shown.alarms])

    @rule(loop=loops, key=st.sampled_from([*sorted(EDITS), "approvers", "test"]), reload=st.booleans())
    def edit(self, loop, key, reload):
        """Each edit of a key undoes the last."""
        table, approval = self.site.tables["loops"][loop], self.site.tables["approval"]
        if key == "approvers":
            approval["approvers"] = ["grace"] if "ada" in approval["approvers"] else ["ada", "grace"]
        elif key == "test" and self.plc.programs["DIRECT"].settings.inner == loop:
            return  # an inner loop can be tested in no other way
        elif key == "test":
            table["test"]["write"] = "none" if table["test"]["write"] != "none" else LOOPS[loop][1]
        else:
            first, second = EDITS[key]
            table[key] = second if table.get(key, first) == first else first
        self.site.edit()
        if reload and self.daemon:
            self.reload()

    # People at the faceplate

    @rule(loop=loops, key=keys, which=st.sampled_from(["own", "old", "new"]), then=moments)
    def key_in(self, loop, key, which, then):
        last = next(reversed(self.referee.proposals.values())) if self.referee.proposals else None
        value = 1.1 * gains(self.plc, loop)[key] if which == "own" or not last else getattr(last, which)[key]
        self.plc.set(loop, key.title(), value)
        self.referee.note_keying(loop, key)
        self.site.wait(then)

    @rule(loop=loops, setpoint=st.sampled_from([HOME, HOME + 0.5, HOME + 5]))
    def move_setpoint(self, loop, setpoint):
        self.plc.set(loop, "OwnSP" if LOOPS[loop][1] == "bias" else "SP", setpoint)
        self.referee.setpoints[loop].add(setpoint)

    @rule(loop=loops, then=moments)
    def switch_mode(self, loop, then):
        self.plc.set(loop, "Auto", not self.plc.get(loop, "Auto"))
        self.referee.been_in_manual.add(loop)
        self.site.wait(then)

    # The PLC and the plant

    @rule(loop=loops, which=st.integers(0, 3), fault=st.sampled_from(FAULTS), then=moments)
    def spoil_a_tag(self, loop, which, fault, then):
        tags = ("StagedKp", "StagedTi", "Commit", "Bias") if loop == "STAGED" else ("Kp", "Ti", "Ti", "SP")
        if tags[which] != "Commit" or "round" not in fault:
            self.plc.fault(loop, tags[which], **fault)
        self.site.wait(then)

    @rule(loop=loops, trouble=st.sampled_from(["cut", "halt", "swing", "schedule"]), then=moments)
    def upset(self, loop, trouble, then):
        if trouble == "swing":
            self.plc.change(loop, gain=6.0)
        elif trouble == "schedule":
            self.plc.change(loop, schedule=SCHEDULE)
            self.referee.note_schedule(loop, SCHEDULE)
        else:
            self.plc.cut() if trouble == "cut" else self.plc.halt(loop)
        self.site.wait(then)

    @rule(then=moments)
    def mend(self, then):
        self.plc.restore()
        for name, program in self.plc.programs.items():
            self.plc.resume(name)
            self.plc.change(name, gain=PLANT["gain"], schedule=())
            for tag in program.tags:
                self.plc.fault(name, tag)
        self.site.wait(then)

    # The daemon and its host

    @rule(clean=st.booleans(), restart=st.booleans(), then=moments)
    def end_the_daemon(self, clean, restart, then):
        if self.daemon and clean:
            self.daemon.stop()
        self.running.close()
        self.daemon = None
        if restart:
            self.start(then)

    @rule(
        loop=loops, answer=changes, back=st.booleans(), requests=st.sampled_from(range(0, 400, 5)), kill=st.booleans()
    )
    def cut_a_write_short(self, loop, answer, back, requests, kill):
        """Between any two requests to the PLC."""

        def count():
            nonlocal requests
            if (requests := requests - 1) == -1:
                self.daemon.freeze() if kill else self.plc.hang_up()

        if back:
            self.apply_and_roll_back(loop, answer, "ada", 0)
        else:
            self.offer_and_approve(loop, answer, "ada", 0)
        self.plc.on_request = count
        self.site.wait(20 if answer == "set" else 8)
        self.plc.on_request = lambda: None
        if kill:
            self.end_the_daemon(clean=False, restart=True, then=4)

    @rule(seconds=st.sampled_from([2, 6, WATCH_TIME + 6]))
    def carry_on(self, seconds):
        self.site.wait(seconds) if self.daemon else self.start(seconds)

    @rule(by=st.sampled_from([2 * WRITE_WITHIN, -2 * WRITE_WITHIN]))
    def set_the_clock(self, by):
        self.site.clock.set_by += by
        self.referee.note_clock(by)

    @invariant()
    def the_rules_hold(self):
        if self.referee.breaches:
            raise self.referee.breaches[0]
        self.referee.check_watches()
        self.referee.check_alarms()

    def teardown(self):
        with self.running:
            if self.referee.configs and not self.referee.breaches:
                self.mend(0)
                self.carry_on(6)
                # A reload or a new session starts collection afresh, and its first reading takes a few seconds more.
                self.site.wait(0 if self.knows_the_gains() else 6)
                if self.half_set(write_back=False):
                    self.set_the_clock(3 * KEYING_SECONDS)
                    self.site.wait(4)
                self.site.wait_for(self.is_idle, "the daemon to finish its work")
                self.the_rules_hold()
                self.referee.check_at_rest()

    def start(self, seconds):
        self.referee.configs = [self.site.config]
        self.daemon = self.running.enter_context(self.site.daemon())
        self.site.wait(seconds)

    def reload(self):
        def answered():
            with self.site.reading() as session:
                return not self.daemon.hangup.is_set() and not waiting_reload(session)

        self.referee.configs.append(self.site.config)
        self.daemon.hangup.set()
        self.site.wait_for(answered, "the reload")
        assert not self.daemon.events("reload_refused")
        self.referee.configs = [self.site.config]

    def knows_the_gains(self):
        with self.site.reading() as session:
            known = {name: newest(session, Tuning, name) for name in LOOPS}
        return all(tuning and tuning.gains == gains(self.plc, name) for name, tuning in known.items())

    def is_idle(self):
        with self.site.reading() as session:
            return (
                not unfinished_writes(session) and not displaced_tests(session) and not self.half_set(write_back=True)
            )

    def half_set(self, write_back):
        with self.site.reading() as session:
            watched = (newest(session, Proposal, name, UNDER_WATCH) for name in LOOPS)
            return any(each and each.write_back == write_back and not is_whole(each) for each in watched)

    @contextmanager
    def deciding(self):
        with suppress(DecisionError), self.site.writing() as session:
            yield session, self.site.clock.now(), self.site.config


def test_no_order_of_events_breaks_a_safety_rule(tmp_path, request):
    database, seen = Database(tmp_path / "agent.db"), Counter()

    @seed(request.config.getoption("--sequence-seed"))
    def plant():
        seen["sequences"] += 1
        return Plant(QuickSite(tmp_path, database), seen)

    for start, ending in FIRST_SEQUENCES.items():
        machine, loop = plant(), start[1]
        sets = {"old": gains(machine.plc, loop), "new": float32(QUICK)}
        machine.begin(*start)
        machine.carry_on(WATCH_TIME + 6)
        machine.the_rules_hold()
        machine.teardown()
        assert gains(machine.plc, loop) == sets[ending], start
    sequences = request.config.getoption("--sequences")
    budget = settings(
        max_examples=sequences, stateful_step_count=6, database=None, deadline=None, suppress_health_check=HealthCheck
    )
    run_state_machine_as_test(plant, settings=budget)
    database.close()
    print(dict(seen))
    assert all(seen[kind] for kind in ("apply", "rollback", "move", "confirmed", "alarm", "whole set", "set back")), (
        "a run without them shows nothing"
    )
