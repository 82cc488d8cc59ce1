"""Holds every write that reaches the PLC to the safety rules, by its own record of what people allowed."""

from collections import Counter
from dataclasses import dataclass, field

from tests.support.bench import gains
from tests.support.site import float32
from vrft_agent.agent.lifecycle.experiments.states import displaced_tests
from vrft_agent.storage.queries import proposals_in, standing_alarms, unfinished_writes

GAIN_TAGS = {"Kp": "kp", "Ti": "ti", "StagedKp": "kp", "StagedTi": "ti"}
TEST_TAGS = {"setpoint": {"SP"}, "bias": {"Bias", "Beat"}}
FOR_A_PERSON = ("setpoint", "swing", "bump", "retyped")


@dataclass
class Approval:
    """Of a proposal, with its `old` and `new` gains, or of a test. `scans` is the PLC's count when it was given, and
    from `begun` on when the agent first wrote. `forfeited` are the gains that a person set while the agent wrote.
    The approvals of the rest of its set come `before` and `after` it, by loop."""

    account: str
    time: float
    scans: int
    old: dict
    new: dict | None = None
    begun: bool = False
    rollback_asked: bool = False
    forfeited: set = field(default_factory=set)
    partner_scans: dict = field(default_factory=dict)
    shown: set = field(default_factory=set)
    before: dict = field(default_factory=dict)
    after: dict = field(default_factory=dict)


class Referee:
    """`configs` are those that the daemon may be running: one, or two during a reload. `seen` counts the writes."""

    def __init__(self, site, seen: Counter):
        self._site, self._plc, self.seen = site, site.plc, seen
        self.configs, self.breaches = [], []
        self.proposals, self.tests = {}, {}
        self.keyed = {name: set() for name in site.config.loops}
        self.setpoints = {name: {self._plc.get(name, "SP")} for name in site.config.loops}
        self._first = [gains(self._plc, name) for name in site.config.loops]
        self._events, self._alarmed, self._answered, self._scheduled = {}, set(), set(), set()
        self._last_set = {}
        self._excused, self.been_in_manual = False, set()
        self._plc.on_write = self._on_write

    def note_approval(self, book, number, loop, account, old, new=None):
        book[number] = Approval(account, self._site.clock.now(), self._plc.scans(loop), old, new and float32(new))
        book[number].partner_scans = {name: self._plc.scans(name) for name in self.keyed}

    def note_set(self, numbers):
        """`numbers` are the approved proposals, by loop and in their order."""
        members = [(loop, self.proposals[number]) for loop, number in numbers.items()]
        for place, (_, approval) in enumerate(members):
            approval.before, approval.after = dict(members[:place]), dict(members[place + 1 :])
        self._last_set = dict(members) if len(members) > 1 else self._last_set

    def note_clock(self, by):
        """A test that has started goes on by the time that passes, whatever the clock is set to."""
        with self._site.reading() as session:
            for test in displaced_tests(session):
                self.tests[test.id].time += by

    def note_keying(self, loop, key):
        """OPC UA cannot write "only if unchanged", so a gain that is set in the middle of a write may be lost."""
        self.keyed[loop].add(value := gains(self._plc, loop)[key])
        with self._site.reading() as session:
            write = unfinished_writes(session).get(loop)
        if write and write.purpose == "apply":
            self.proposals[write.proposal_id].forfeited.add(value)

    def note_schedule(self, loop, values):
        """A program's gain is a person's, but it may come at any moment of a write."""
        self.keyed[loop].update(values)
        self._scheduled.update(values)

    def note_acknowledgement(self, loop, causes):
        self._excused |= "blind_partner" in causes
        self._answered.add(loop)
        self._events = {key: message for key, message in self._events.items() if key[0] != loop}

    def check_alarms(self):
        with self._site.reading() as session:
            standing = {(a.loop, a.cause): a.message for each in standing_alarms(session).values() for a in each}
            writing = unfinished_writes(session)
            wanted_back = [p for p in proposals_in(session, "applied") if p.rollback_reason and p.loop not in writing]
        for key, message in self._events.items():
            assert message in standing.get(key, ""), "only a person ends an alarm about an event"
        self._events = {key: message for key, message in standing.items() if key[1] in FOR_A_PERSON}
        for proposal in wanted_back:
            assert (proposal.loop, "rollback") in standing or (proposal.loop, "failed_write") in standing, (
                "a rollback that the agent does not make is an alarm"
            )
        self._alarmed = {loop for loop, _ in standing}
        self.seen["alarm"] += bool(standing)

    def check_watches(self):
        with self._site.reading() as session:
            confirmed = proposals_in(session, "confirmed")
        for proposal in confirmed:
            approval, loop = self.proposals[proposal.id], self._site.config.loops[proposal.loop]
            if (proposal.judgement or {}).get("decision") == "confirm":
                ran = (self._plc.scans(proposal.loop) - approval.scans) * loop.sample_time
                assert ran >= loop.watch_time, "a watch counts only time in which the program ran"
                for partner in self._site.config.partners(proposal.loop):
                    ran = (self._plc.scans(partner) - approval.partner_scans[partner]) * loop.sample_time
                    # In a group, a partner's time in manual counts, whether or not its program runs.
                    by_hand = loop.group and partner in self.been_in_manual
                    assert ran >= loop.watch_time or self._excused or by_hand, "a watch sees the loops that interact"
                self.seen["confirmed"] += 1

    def check_at_rest(self):
        """Once nothing stands in the daemon's way, all is whole, or a person has been called."""
        with self._site.reading() as session:
            assert not unfinished_writes(session) and not displaced_tests(session)
        whole = [*self._first, *(each for leave in self.proposals.values() for each in (leave.old, leave.new))]
        for name in self.keyed:
            held, called = gains(self._plc, name), name in self._alarmed | self._answered
            assert held in whole or self.keyed[name] & set(held.values()) or called, "never a silent mix of gains"
            led = any(program.settings.inner == name for program in self._plc.programs.values())
            back = self._plc.get(name, "Bias") == 0 if led else self._plc.get(name, "SP") in self.setpoints[name]
            assert back or called, "never a setpoint silently left offset"
        self._check_set()

    def _check_set(self):
        """A person who puts gains of their own into a loop, or approves others, has taken the set in hand."""
        held = {name: gains(self._plc, name) for name in self._last_set}
        sides = [{name: getattr(each, side) for name, each in self._last_set.items()} for side in ("old", "new")]
        if not held or any(held[name] not in (sides[0][name], sides[1][name]) for name in held):
            return
        approvals = list(self.proposals.values())
        overtaken = not approvals or all(approvals[-1] is not each for each in self._last_set.values())
        assert held in sides or overtaken or held.keys() & (self._alarmed | self._answered), "a whole set or an alarm"
        self.seen["whole set"] += held == sides[1]

    def _on_write(self, tag, value):
        """The connector would take an exception for a broken link."""
        loop, _, name = tag.name.partition(".")
        try:
            with self._site.reading() as session:
                if name in GAIN_TAGS or name == "Commit":
                    self._check_gain(session, loop, name, value)
                else:
                    self._check_move(session, loop, name, value)
        except Exception as breach:
            breach.add_note(f"on the write of {value} to {tag.name}")
            self.breaches.append(breach)

    def _check_gain(self, session, loop, name, value):
        assert any(config.loops[loop].write_back for config in self.configs), "the configuration allows it"
        assert self._plc.programs[loop].settings.staged == (name not in ("Kp", "Ti")), "only the configured tags"
        intent = unfinished_writes(session).get(loop)
        assert intent and intent.step != "requested", "the intent is stored first"
        approval, held = self.proposals.get(intent.proposal_id), gains(self._plc, loop)
        assert approval, "a person approved this very proposal"
        if intent.purpose == "rollback":
            members = intent.proposal.members
            judged_bad = any((member.judgement or {}).get("decision") == "roll_back" for member in members)
            broken = any(member.state in ("failed", "superseded", "expired", "rolled_back") for member in members)
            assert approval.rollback_asked or judged_bad or (broken and len(members) > 1), (
                "a person or the watch asked for the old gains, or their set cannot be whole"
            )
            for other, later in approval.after.items():
                still_in = gains(self._plc, other) == later.new != later.old
                assert not still_in or self.keyed[other], "a set goes back in reverse"
                self.seen["set back"] += 1
        elif not approval.begun and value in (*approval.new.values(), True):
            self._check_start(loop, approval)
        own = {*approval.old.values(), *approval.new.values()}
        if approval.rollback_asked and not intent.proposal.write_back:
            own |= approval.shown  # a person may take back their own keying, once they have been shown it
        if name != "Commit":
            key = GAIN_TAGS[name]
            # A staging tag may also be cleared, to the gain that runs.
            assert value in own or (name.startswith("Staged") and value == held[key]), "only the approved gains"
        overwritten = held.values() if name == "Commit" and value else [held[key]] if name in ("Kp", "Ti") else []
        assert set(overwritten) <= own | approval.forfeited | self._scheduled, "never over a person's gain"
        self.seen[intent.purpose] += 1

    def _check_move(self, session, loop, name, value):
        tables = [table for config in self.configs if (table := config.loops[loop].test)]
        assert any(name in TEST_TAGS.get(table.write, ()) for table in tables), "the configuration allows it"
        test = next((test for test in displaced_tests(session) if test.loop == loop), None)
        assert test, "the intent is stored first"
        approval = self.tests.get(test.id)
        assert approval, "a person approved this very test"
        offset = {"SP": value - test.origin, "Bias": value}.get(name, 0.0)
        assert abs(offset) <= test.step + 1e-4, "no further than the approved step"
        if offset and not approval.begun:
            self._check_start(loop, approval)
        self.seen["move"] += bool(offset)

    def _check_start(self, loop, approval):
        rules = [config.approval for config in self.configs]
        assert any(approval.account in rule.approvers for rule in rules), "the approver may decide"
        # The agent checks, and then may need a few requests before the first that changes anything.
        assert abs(self._site.clock.now() - approval.time) <= rules[0].write_within + 10, "an approval expires"
        assert gains(self._plc, loop) == approval.old or approval.forfeited or self._scheduled or not approval.new, (
            "it binds to its C0"
        )
        assert self._plc.scans(loop) > approval.scans, "the program has shown that it runs"
        for side, others in (("new", approval.before), ("old", approval.after)):
            for other, its in others.items():
                assert gains(self._plc, other) == getattr(its, side) or self.keyed[other], "a set goes in in order"
        for partner in set(self._site.config.partners(loop)) - approval.before.keys() - approval.after.keys():
            with self._site.reading() as session:
                busy = {*unfinished_writes(session), *(test.loop for test in displaced_tests(session))}
                busy |= {proposal.loop for proposal in proposals_in(session, "applied")}
            assert partner not in busy, "loops that interact take turns"
        approval.begun, approval.scans = True, self._plc.scans(loop)
