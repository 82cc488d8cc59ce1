"""Reads a loop's candidate loads from the batches of signals and other loops. Importing this loads numpy.

It only fetches their bytes, since the daemon's own process has no time to spare. A worker unpacks them.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.orm import Session, aliased

from vrft_agent.agent.config import Config
from vrft_agent.agent.loops.neighbours import Candidate, Neighbours, candidate_named, candidates
from vrft_agent.agent.loops.resampling import PackedBatch, StoredLoads
from vrft_agent.storage.bulk import fetch
from vrft_agent.storage.models import Batch, Tuning
from vrft_agent.storage.queries import present_name
from vrft_agent.storage.samples import layout_of, read_packed
from vrft_agent.tuning.terms.data import Array

# Bounds on what a design reads unasked: signals and loops, and their rows together (about 25 MB packed).
MAX_SOURCES = 64
MAX_ROWS = 5_000_000
# Seconds by which a batch's own times may be off the host's clock. The inbox resets them well before that.
MAX_DRIFT = 300.0
# The share by which a PLC's scan may differ from its sample time. Beyond it, the host's clock was set during the batch.
MAX_STRETCH = 0.2

_NOBODY = Neighbours()


class _Head(NamedTuple):
    """A batch without its rows. `origin` says which variable of which server it measured."""

    id: int
    loop: str
    started_at: float
    sample_time: float
    samples: int
    first_drift: float
    last_drift: float
    feedforward: bool
    gain_keys: str | None
    origin: str

    @property
    def start(self) -> float:
        """By the host's clock, like `period` and `end`."""
        return self.started_at + self.first_drift

    @property
    def period(self) -> float:
        return self.sample_time + (self.last_drift - self.first_drift) / max(self.samples - 1, 1)

    @property
    def end(self) -> float:
        return self.start + self.period * (self.samples + 1)

    @property
    def timed(self) -> bool:
        return abs(self.period / self.sample_time - 1) <= MAX_STRETCH


def read_loads(
    session: Session,
    config: Config,
    loop: str,
    times: Array,
    names: Collection[str] | None = None,
    neighbours: Neighbours = _NOBODY,
) -> StoredLoads:
    """The loop's candidates, or the loads with these `names`, and its `neighbours`, for its rows at `times`.

    A row's time is its batch's `started_at` and a sample time for each row before it, or NaN for a row that only
    separates two stretches. The rows may have been thinned out.
    """
    if names is None:
        wanted = candidates(config, loop) if loop in config.loops else []
    else:
        wanted = [_under_present_name(session, config, name) for name in names]
    if not (wanted or neighbours.known or neighbours.near):
        return StoredLoads(times)
    sift, sources = names is None and config.loops[loop].loads == "auto", _sources(wanted)
    listed = [] if sift else sources
    unlisted = [each for each in dict.fromkeys((*neighbours.known, *sources, *neighbours.near)) if each not in listed]
    times, heads = _heads_beside(session, loop, times, [*listed, *unlisted[:MAX_SOURCES]])
    heads = {source: heads.pop(source) for source in listed if source in heads} | _affordable(heads, len(times))
    rows = read_packed(session, [head.id for its_heads in heads.values() for head in its_heads])
    batches = {
        source: [PackedBatch(h.start, h.period, h.samples, layout_of(h).size, *rows[h.id]) for h in its_heads]
        for source, its_heads in heads.items()
    }
    loads = [each for each in wanted if each.source in heads or not sift]
    loops = [name for name in (*neighbours.known, *neighbours.near) if name in heads]
    return StoredLoads(times, loads, batches, sift, loops)


def batches_behind(session: Session, config: Config, loop: str, times: Array, names: Collection[str]) -> list[int]:
    """The ids of the batches that `read_loads` would read for these loads."""
    _, heads = _heads_beside(session, loop, times, _sources(candidate_named(config, name) for name in names))
    return [head.id for its_heads in heads.values() for head in its_heads]


def times_of(batches: Sequence[Batch]) -> Array:
    """Those of the rows that `join_batches` makes of whole batches."""
    parts, previous = [np.empty(0)], None
    for batch in sorted(batches, key=lambda batch: batch.id):
        seam = np.full(int(previous not in (None, batch.follows_id)), np.nan)
        parts += [seam, batch.started_at + batch.sample_time * np.arange(batch.samples)]
        previous = batch.id
    return np.concatenate(parts)


def _under_present_name(session: Session, config: Config, name: str) -> Candidate:
    load = candidate_named(config, name)
    if load.source in config.loops or load.source in config.signals:
        return load
    return load._replace(source=present_name(session, load.source) or load.source)


def _sources(wanted: Iterable[Candidate]) -> list[str]:
    return list(dict.fromkeys(each.source for each in wanted))


def _heads_beside(
    session: Session, loop: str, times: Array, sources: Sequence[str]
) -> tuple[Array, dict[str, list[_Head]]]:
    """The times by the host's clock, and for each source in turn the batches that reach any of them."""
    found = _heads_near(session, [loop, *sources], times)
    times = _by_host_clock(times, found[loop])
    ordered = np.sort(times[np.isfinite(times)])
    reach = float(np.median(np.diff(ordered))) if len(ordered) > 1 else 0.0
    heads = {}
    for source in sources:
        usable = [head for head in found[source] if head.timed]
        edges = np.searchsorted(ordered, [[head.start - head.period, head.end + reach] for head in usable])
        if beside := [head for head, (first, last) in zip(usable, edges, strict=True) if first < last]:
            heads[source] = [head for head in beside if head.origin == beside[-1].origin]
    return times, heads


def _heads_near(session: Session, sources: Sequence[str], times: Array) -> defaultdict[str, list[_Head]]:
    """By source, in order of id. It takes two seeks in the index for each source and stretch of time."""
    ordered = np.sort(times[np.isfinite(times)])
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 2 * MAX_DRIFT) + 1) if len(ordered) else []
    spans = [[source, each[0] - MAX_DRIFT, each[-1] + MAX_DRIFT] for source in sources for each in stretches]
    span = func.json_each(json.dumps(spans)).table_valued("value")
    name, first, last = (func.json_extract(span.c.value, f"$[{place}]") for place in range(3))
    earlier = aliased(Batch)
    straddling = select(func.max(earlier.started_at)).where(earlier.loop == name, earlier.started_at <= first)
    since = func.coalesce(straddling.correlate(span).scalar_subquery(), first)
    near = select(Batch.id).select_from(span).join(Batch, (Batch.loop == name) & Batch.started_at.between(since, last))
    origin = func.json_extract(Tuning.wiring, "$.url", "$.tags.r", "$.tags.y")
    query = select(*(getattr(Batch, key) for key in _Head._fields[:-1]), func.hex(origin)).join(Batch.tuning)
    heads = defaultdict[str, list[_Head]](list)
    for row in sorted(fetch(session, query.where(Batch.id.in_(near.correlate(None)), Batch.samples > 0))):
        heads[row[1]].append(_Head(*row))
    return heads


def _by_host_clock(times: Array, own: Iterable[_Head]) -> Array:
    """A loop counts its rows' times on from its first, by its PLC's scans, so two loops drift apart."""
    corrected, order = np.array(times, dtype=float), np.argsort(times)
    ordered = times[order]
    for head in own:
        first, last = np.searchsorted(
            ordered, head.started_at + head.sample_time * np.array([-0.5, head.samples - 0.5])
        )
        rows = (ordered[first:last] - head.started_at) / head.sample_time
        corrected[order[first:last]] = head.start + head.period * rows if head.timed else np.nan
    return corrected


def _affordable(heads: dict[str, list[_Head]], rows: int) -> dict[str, list[_Head]]:
    kept: dict[str, list[_Head]] = {}
    left = MAX_ROWS
    for source, its_heads in heads.items():
        cost = max(rows, sum(head.samples for head in its_heads))
        if cost <= left:
            kept[source], left = its_heads, left - cost
    return kept
