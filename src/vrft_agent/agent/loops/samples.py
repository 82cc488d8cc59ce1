"""Stored batches as the arrays that `tuning` works on. Importing this loads numpy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session, selectinload

from vrft_agent.agent.encoding.codec import controller_from_json
from vrft_agent.connectors.opcua.events import Quality
from vrft_agent.storage.models import Batch
from vrft_agent.storage.samples import extra_signals, gap_row, layout_of, read_packed, read_rows, unpack_chunk
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array, CascadeData, LoopData, connected

_SIGNALS = ("r", "u", "y", "auto")
_GAINS = ("kp", "ti", "td")
_FIELDS = [*((name, "<f8") for name in _SIGNALS), ("quality", "u1")]
_OPENED = (Quality.INNER_MANUAL | Quality.INNER_LIMITED).value


def load_batches(session: Session, batches: Sequence[Batch]) -> LoopData:
    """As `join_batches`, with the rows from the database."""
    return join_batches(batches, read_rows(session, [batch.id for batch in batches]))


@dataclass(frozen=True, eq=False)
class PackedPool:
    """Batches with their chunks and fresh rows as stored, by id. Unpacking days of them is work for a worker."""

    batches: Sequence[Batch]
    packed: Mapping[int, tuple[list[bytes], bytes]]

    def unpacked(self) -> LoopData:
        """What a design on them is given."""
        rows = {id_: b"".join([*map(unpack_chunk, chunks), fresh]) for id_, (chunks, fresh) in self.packed.items()}
        return connected(join_batches(self.batches, rows))


def read_pool(session: Session, ids: Sequence[int]) -> PackedPool:
    batches = session.scalars(select(Batch).options(selectinload(Batch.tuning)).where(Batch.id.in_(ids))).all()
    return PackedPool(batches, read_packed(session, ids))


def join_batches(
    batches: Sequence[Batch],
    rows: Mapping[int, bytes],
    sample_time: float | None = None,
    *,
    proven: bool = False,
    skipped: int = 0,
) -> LoopData:
    """The batches end to end, oldest first, with a row of NaN wherever one does not continue the last.

    Each row has its gains if they were not the same throughout. Given a `sample_time`, batches that were taken faster
    are thinned out to it. With `proven`, the measurement is missing where the program was not known to run.
    `skipped` is the number of the first batch's rows that `rows` leaves out at its start.
    """
    batches = sorted(batches, key=lambda batch: batch.id)
    tables, previous = [], None
    for batch in batches:
        seam = b"" if previous in (None, batch.follows_id) else gap_row(layout_of(batch))
        table = np.frombuffer(
            seam + rows[batch.id], dtype=[*_FIELDS, *((name, "<f8") for name in extra_signals(batch))]
        )
        if sample_time and sample_time > batch.sample_time:
            picks = np.arange(0, skipped + len(table), sample_time / batch.sample_time).round().astype(int) - skipped
            table = table[picks[(picks >= 0) & (picks < len(table))]]
        tables.append(table)
        previous, skipped = batch.id, 0
    with_feedforward = bool(batches) and all(batch.feedforward for batch in batches)
    names = (*_SIGNALS, "feedforward") if with_feedforward else _SIGNALS
    signals = {name: np.concatenate([np.empty(0), *(table[name] for table in tables)]) for name in names}
    signals |= _gains_by_row(batches, [len(table) for table in tables])
    quality = np.concatenate([np.empty(0, "u1"), *(table["quality"] for table in tables)])
    if proven:
        signals["y"][quality & Quality.UNPROVEN.value != 0] = np.nan
    if not (opened := quality & _OPENED != 0).any():
        return LoopData(**signals, loads={})
    signals["auto"][quality & Quality.INNER_MANUAL.value != 0] = 0
    return CascadeData(loads={}, **signals, opened=opened)


def _gains_by_row(batches: Sequence[Batch], lengths: Sequence[int]) -> dict[str, Array]:
    if len(batches) < 2:
        return {}
    stored = [batch.tuning.controller for batch in batches]
    controllers = [controller_from_json(controller) for controller in stored if controller]
    pids = [(pid.kp, pid.ti, pid.td) for pid in controllers if isinstance(pid, Pid)]
    if len(pids) < len(batches) or len(set(pids)) < 2:
        return {}
    return {name: np.repeat(values, lengths) for name, values in zip(_GAINS, np.transpose(pids), strict=True)}
