"""Checks on a short live sample of a loop: its rate, its timestamps, and whether C0 is what really runs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.doctor import controller, mode
from vrft_agent.agent.doctor.finding import Finding
from vrft_agent.connectors.opcua.events import Gap, Quality, Row, Sampling
from vrft_agent.connectors.opcua.spec import LoopTags
from vrft_agent.connectors.opcua.survey import LiveSample

PERIOD_TOLERANCE = 0.02  # of sample_time; the same error would go into every proposed time
MIN_ROWS = 20  # fewer say nothing of a rate
MIN_FRESH = 0.6  # the share of rows in which u or y moves; a block that runs every second tick gives at most a half


def check(tags: LoopTags, loop: LoopConfig | None, sample: LiveSample) -> list[Finding]:
    """Without a `loop` the tags are a signal's, which may well stand still."""
    events, sampling = sample.events[tags.name], sample.sampling[tags.name]
    rows = [event for event in events if isinstance(event, Row)]
    problem = sample.status.problem or sample.status.loop_problems.get(tags.name)
    if not rows and problem:
        return [Finding("sampling", "failure", problem)]
    if not rows:
        return [
            Finding("sampling", "warning", "the sample was too short to hold a row. Run again with more --seconds.")
        ]
    findings = list(_flaws(rows, [event for event in events if isinstance(event, Gap)]))
    if loop is None:
        return [_granted(sampling, rows), *findings] if sampling else findings
    if sampling:
        findings.insert(0, _rate(tags.sample_time, sampling, rows))
    findings.append(_life(tags, sample.doubts[tags.name]))
    if loop.design.experiment == "closed-loop":
        if tags.auto:
            findings += mode.check(loop, rows, controller.runs_in_manual(tags.sample_time, events))
        findings += controller.check(loop, tags.sample_time, events)
    return findings


def _rate(sample_time: float, sampling: Sampling, rows: Sequence[Row]) -> Finding:
    if len(rows) >= MIN_ROWS and abs(sampling.period / sample_time - 1) > PERIOD_TOLERANCE:
        message = f"the PLC scans every {sampling.period:.3g} s, not {sample_time:g} s. Set sample_time to its cycle."
        return Finding("sampling", "warning", message)
    scanned = [row for row in rows if Quality.MISSED_SCAN not in row.quality]
    fresh = sum((old.u, old.y) != (new.u, new.y) for old, new in pairwise(scanned))
    if len(rows) >= MIN_ROWS and fresh < MIN_FRESH * len(rows):
        message = (
            f"the output or the measurement moved in only {fresh} of {len(rows)} rows. Unless the loop is at rest, "
            "check that sample_time is the block's cycle time and that the server applies no deadband."
        )
        return Finding("sampling", "warning", message)
    return _granted(sampling, rows)


def _granted(sampling: Sampling, rows: Sequence[Row]) -> Finding:
    granted = f"every {sampling.interval:g} s" if sampling.interval else "at every change"
    return Finding(
        "sampling", "ok", f"{len(rows)} rows; {'polled' if sampling.polled else 'the server samples'} {granted}"
    )


def _life(tags: LoopTags, doubt: str | None) -> Finding:
    if doubt:
        return Finding("life", "warning", f"{doubt} Until then, no new gains are written.")
    return Finding(
        "life", "ok", f"the program runs: {'the heartbeat changes' if tags.heartbeat else 'the signals move'}"
    )


def _flaws(rows: Sequence[Row], gaps: Sequence[Gap]) -> Iterator[Finding]:
    for cause, count in Counter(gap.cause for gap in gaps).items():
        yield Finding("gaps", "warning", f"{count} in the sample: {_GAP_REMEDIES[cause]}")
    for flag, flaw in _FLAWS.items():
        if count := sum(flag in row.quality for row in rows):
            yield Finding("quality", "warning", f"{count} of {len(rows)} rows {flaw}")


_GAP_REMEDIES = {
    "disconnected": "the connection was lost. Check the network.",
    "tag_fault": "a tag stopped being reported. If no program was downloaded, set polling = true.",
    "overflow": "the server's queue overflowed. Raise its queue size, or set polling = true.",
    "lost_message": "a message was lost, and the server could not send it again. Check its diagnostics.",
    "clock_jump": "the PLC's clock jumped. Synchronise it smoothly, for example by NTP.",
    "late_data": "values arrived late. Check the load on the server and on this machine.",
    "slow_sampling": "the server answered too slowly. Raise sample_time, or poll fewer loops.",
    "stopped": "the PLC's program or its server stopped. Check that the CPU is running.",
}
_FLAWS = {
    Quality.BAD_VALUE: "hold a bad value and will be left out. Check the sensor and its wiring.",
    Quality.MISSED_SCAN: "were skipped by the server. Lower its minimum sampling interval or its load.",
    Quality.SERVER_TIME: "lack a source timestamp, so the server's was used. Turn them on if the server has them.",
    Quality.ARRIVAL_TIME: "lack a usable timestamp, so the time of arrival was used. Check the PLC's clock.",
}
