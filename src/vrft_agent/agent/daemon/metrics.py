"""The Prometheus metrics. Labels take only configured names and fixed words, so their number is bounded."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from vrft_agent.agent.daemon.stored_state import FORECASTS, HEALTH, Forecasts, StoredState, read_state
from vrft_agent.agent.encoding.version import VERSION
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.signals import Collected, LiveSignal
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.events import LinkStatus
from vrft_agent.storage.database import Database, StorageError
from vrft_agent.storage.models import AuditEntry, Design, ProposalState

_DESIGN_BUCKETS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_WRITE_RESULTS = ("applied", "failed", "rolled_back", "rollback_failed")

_TEST_RESULTS = ("done", "aborted")


@dataclass(frozen=True)
class LoopMeters:
    samples: Counter
    gap_samples: Counter
    gaps: Counter
    last_sample: Gauge


class Meters:
    """What this process counts as it goes."""

    def __init__(self, loops: Mapping[str, LiveLoop]) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"vrft_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"vrft_{name}", meaning, labels, registry=registry)

        self.storage_up = gauge("storage_up", "1 while the database takes samples.")
        self.storage_errors = counter("storage_errors", "Attempts to store samples that failed.")
        self.dropped_samples = counter("dropped_samples", "Samples lost because the database took none for too long.")
        self.worker_restarts = counter("worker_restarts", "Design workers lost to a crash or a time-out.")
        self._batches = counter("batches", "Batches closed and designed on.", "loop")
        self._verdicts = counter("verdicts", "Verdicts, by the reason that decided them.", "loop", "verdict", "reason")
        self._writes = counter("writes", "Changes of gains that proposals led to, by result.", "loop", "result")
        self._tests = counter("tests_ended", "Setpoint tests that ended, by result.", "loop", "result")
        self._gain_changes = counter("gain_changes", "Changes of gains, by anyone.", "loop")
        self._design_time = Histogram(
            "vrft_design_duration_seconds", "Time for one design.", buckets=_DESIGN_BUCKETS, registry=registry
        )
        samples = counter("samples", "Samples collected.", "loop")
        gap_samples = counter("gap_samples", "Ticks with no sample or a bad one, counted once data flow.", "loop")
        gaps = counter("gaps", "Breaks in the data.", "loop")
        last_sample = gauge("last_sample_timestamp_seconds", "When the last good sample came, or 0.", "loop")
        self._info = gauge("loop_info", "A configured loop.", "loop", "plc", "write_back")
        gauge("build_info", "The running version.", "version").labels(VERSION).set(1)
        self._flow = (samples, gap_samples, gaps, last_sample)
        self.loops: Mapping[str, LoopMeters] = {}
        self._described: set[tuple[str, str, str]] = set()
        self.adopt(loops)

    def adopt(self, loops: Mapping[str, LiveLoop]) -> None:
        """Count for these loops. One that is gone loses the series that would show it as silent."""
        described = {(name, loop.plc, str(loop.config.write_back).lower()) for name, loop in loops.items()}
        for labels in self._described - described:
            self._info.remove(*labels)
        for labels in sorted(described - self._described):
            self._info.labels(*labels).set(1)
        for name in self.loops.keys() - loops.keys():
            for meter in self._flow:
                meter.remove(name)
        samples, gap_samples, gaps, last_sample = self._flow
        self._described = described
        self.loops = {
            name: LoopMeters(
                samples.labels(name), gap_samples.labels(name), gaps.labels(name), last_sample.labels(name)
            )
            for name in loops
        }
        for name, loop in loops.items():  # a counter that starts at 0 lets `increase` see its first event
            self._batches.labels(name)
            self._gain_changes.labels(name)
            for result in _WRITE_RESULTS:
                self._writes.labels(name, result)
            for result in _TEST_RESULTS if loop.config.test else ():
                self._tests.labels(name, result)

    def count_design(self, design: Design, seconds: float) -> None:
        self._design_time.observe(seconds)
        if design.loop in self.loops:
            self._batches.labels(design.loop).inc()
            self._verdicts.labels(design.loop, design.outcome, design.reason).inc()

    def count_audit_entry(self, entry: AuditEntry) -> None:
        if entry.loop in self.loops and entry.action == "gains_changed":
            self._gain_changes.labels(entry.loop).inc()
        elif entry.loop in self.loops and entry.action in _WRITE_RESULTS:
            self._writes.labels(entry.loop, entry.action).inc()
        elif entry.loop in self.loops and (result := entry.action.removeprefix("test_")) in _TEST_RESULTS:
            self._tests.labels(entry.loop, result).inc()


class StateCollector(Collector):
    """What the links and the database say at the moment of the scrape."""

    def __init__(
        self,
        database: Database,
        clock: Clock,
        collected: Mapping[str, Collected],
        links: Callable[[], Mapping[str, LinkStatus]],
    ) -> None:
        self._database, self._clock, self.collected, self._links = database, clock, collected, links
        self._forecasts: dict[int, Forecasts] = {}

    def collect(self) -> Iterator[Metric]:
        yield from self._link_metrics()
        yield GaugeMetricFamily("vrft_database_size_bytes", "The database on disk.", self._database.size())
        loops = {name: each for name, each in self.collected.items() if isinstance(each, LiveLoop)}
        try:
            with self._database.reading() as session:
                stored = read_state(session, self._clock.now(), loops, self._forecasts)
        except StorageError:
            return
        self._forecasts = {pending.id: pending.forecasts for pending in stored.pending.values()}
        yield from _stored_metrics(stored, loops)
        yield from _test_metrics(stored, loops)

    def _link_metrics(self) -> Iterator[Metric]:
        links = self._links()
        yield _by("plc", "vrft_plc_connected", "1 while connected.", ((n, s.connected) for n, s in links.items()))
        lost = CounterMetricFamily("vrft_plc_disconnects", "Sessions lost.", labels=["plc"])
        for name, status in links.items():
            lost.add_metric([name], max(0, status.connections - status.connected))
        yield lost
        for label, kind in (("loop", LiveLoop), ("signal", LiveSignal)):
            own = ((name, links.get(each.plc)) for name, each in self.collected.items() if isinstance(each, kind))
            flowing = ((name, link.connected and name not in link.loop_problems) for name, link in own if link)
            yield _by(label, f"vrft_{label}_collecting", f"1 while the {label} gives good data.", flowing)


def _stored_metrics(stored: StoredState, loops: Collection[str]) -> Iterator[Metric]:
    def each(name: str, meaning: str, value: Callable[[str], float | None]) -> Metric:
        return _by("loop", name, meaning, ((loop, value(loop)) for loop in loops))

    # The critical alerts take this series for proof that the database was read, and that no alarm is missing below.
    yield GaugeMetricFamily("vrft_design_queue_batches", "Batches waiting for a verdict.", stored.queue)
    counts = ((state, stored.proposals.get(state, 0)) for state in get_args(ProposalState))
    yield _by("state", "vrft_proposals", "Proposals.", counts)
    yield each("vrft_data_progress_ratio", "Toward enough data.", lambda loop: stored.progress.get(loop, 0.0))
    yield each("vrft_write_in_progress", "1 until a write or rollback ends.", lambda loop: loop in stored.writing)
    alarms = dict.fromkeys(loops, False) | dict.fromkeys(stored.alarmed, True)  # removed loops too
    yield _by("loop", "vrft_loop_alarm", "1 while a person must act.", alarms.items())
    meaning = "From 0 (worst) to 1 (nothing wrong), over the latest day of data."
    yield each("vrft_loop_health_score", meaning, stored.scores.get)
    for name, (meaning, _) in HEALTH.items():
        yield each(f"vrft_loop_{name}", f"{meaning}, in the last batch.", stored.health[name].get)
    yield each("vrft_pending_proposals", "1 while one awaits a decision.", lambda loop: loop in stored.pending)
    ages = ((loop, pending.age) for loop, pending in stored.pending.items())
    yield _by("loop", "vrft_pending_proposal_age_seconds", "How long it has waited.", ages)
    for name, (meaning, _) in FORECASTS.items():
        values = ((loop, pending.forecasts[name]) for loop, pending in stored.pending.items())
        yield _by("loop", name, f"{meaning}, for the pending proposal.", values)


def _test_metrics(stored: StoredState, loops: Mapping[str, LiveLoop]) -> Iterator[Metric]:
    states = {name: stored.tests.get(name) for name, loop in loops.items() if name in stored.tests or loop.config.test}
    yield _by(
        "loop",
        "vrft_test_pending",
        "1 while a test awaits a decision.",
        ((n, s == "pending") for n, s in states.items()),
    )
    yield _by("loop", "vrft_test_running", "1 while a test runs.", ((n, s == "running") for n, s in states.items()))
    unrestored = ((name, name in stored.displaced and state != "running") for name, state in states.items())
    yield _by("loop", "vrft_test_unrestored", "1 while an aborted test's setpoint is not back.", unrestored)


def _by(label: str, name: str, meaning: str, values: Iterable[tuple[str, float | None]]) -> Metric:
    """A gauge with one label. What is not known has no series."""
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values:
        if value is not None:
            family.add_metric([key], float(value))
    return family
