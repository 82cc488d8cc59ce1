"""The rows of batches: 33 bytes each as they arrive, and 8 more for feedforward and for each scheduled gain.

A minute later they go through zlib, and once their batch has closed they are packed into one chunk, column by column.
"""

import math
import struct
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import Protocol

from sqlalchemy import delete, func, insert, select
from sqlalchemy.orm import Session

from vrft_agent.storage.bulk import fetch, insert_data
from vrft_agent.storage.columns import MAGIC, pack_columns, unpack_columns
from vrft_agent.storage.models import Batch, Chunk, FreshRows

# r, u, y, auto and the quality flags. Bytes, because SQLite would turn each NaN into NULL.
ROW = struct.Struct("<ddddB")
# The quality flag of a tick for which nothing arrived. The lower bits are the connector's.
GAP = 0x80
# Fresh rows that are read at a time, which bounds the memory that they take as text.
PAGE = 1000
BATCHES_PER_PAGE = 50  # likewise


class Shaped(Protocol):
    """A batch, as far as the shape of its rows goes."""

    @property
    def feedforward(self) -> bool: ...
    @property
    def gain_keys(self) -> str | None: ...


@cache
def row_layout(feedforward: bool, gains: int = 0) -> struct.Struct:
    return struct.Struct(ROW.format + "d" * (feedforward + gains))


def extra_signals(batch: Shaped) -> list[str]:
    """The names of the fields that follow the flags."""
    return ["feedforward"] * batch.feedforward + (batch.gain_keys.split(",") if batch.gain_keys else [])


def layout_of(batch: Shaped) -> struct.Struct:
    return row_layout(batch.feedforward, batch.gain_keys.count(",") + 1 if batch.gain_keys else 0)


def gap_row(layout: struct.Struct) -> bytes:
    return layout.pack(*[math.nan] * 4, GAP, *[math.nan] * (len(layout.format) - len(ROW.format)))


def append_rows(session: Session, rows: Mapping[int, bytes]) -> None:
    """Add packed rows to the end of each batch, by id."""
    session.flush()
    insert_data(session, FreshRows.__tablename__, rows)


def read_rows(session: Session, batch_ids: Iterable[int]) -> dict[int, bytes]:
    """The packed rows of each batch."""
    parts: dict[int, list[bytes]] = {batch_id: [] for batch_id in batch_ids}
    for table, unpack in ((Chunk, unpack_chunk), (FreshRows, bytes)):
        query = select(table.batch_id, table.data).where(table.batch_id.in_(parts)).order_by(table.id)
        for batch_id, data in session.execute(query):
            parts[batch_id].append(unpack(data))
    return {batch_id: b"".join(data) for batch_id, data in parts.items()}


def read_packed(session: Session, batch_ids: Sequence[int]) -> dict[int, tuple[list[bytes], bytes]]:
    """The chunks of each batch as they are stored, and its fresh rows. For hundreds of batches, in a few steps."""
    chunks: dict[int, list[bytes]] = {batch_id: [] for batch_id in batch_ids}
    fresh: dict[int, list[bytes]] = defaultdict(list)
    pages = [batch_ids[start : start + BATCHES_PER_PAGE] for start in range(0, len(batch_ids), BATCHES_PER_PAGE)]
    for table, parts, groups in ((Chunk, chunks, pages), (FreshRows, fresh, [batch_ids] if batch_ids else [])):
        for group in groups:
            query = select(table.id, table.batch_id, func.hex(table.data)).where(table.batch_id.in_(group))
            for _, batch_id, data in sorted(fetch(session, query)):
                parts[batch_id].append(bytes.fromhex(data))
    return {batch_id: (its_chunks, b"".join(fresh[batch_id])) for batch_id, its_chunks in chunks.items()}


def unpack_chunk(chunk: bytes) -> bytes:
    return unpack_columns(chunk) if chunk.startswith(MAGIC) else zlib.decompress(chunk)


def read_latest_rows(session: Session, sizes: Mapping[int, int]) -> dict[int, bytes]:
    """The last so many bytes of each batch. Rows that are still fresh are found without reading any older ones."""
    tails = dict.fromkeys(sizes, b"")
    short = {batch_id for batch_id, size in sizes.items() if size > 0}
    query = select(FreshRows.batch_id, FreshRows.data).where(FreshRows.batch_id.in_(short))
    most = sum(sizes[batch_id] for batch_id in short) // ROW.size  # the table has no index, so this ends the search
    for batch_id, data in session.execute(query.order_by(FreshRows.id.desc()).limit(most)).all():
        if batch_id in short:
            tails[batch_id] = data + tails[batch_id]
            if len(tails[batch_id]) >= sizes[batch_id]:
                short.remove(batch_id)
    tails |= read_rows(session, short) if short else {}
    return {batch_id: tail[max(len(tail) - sizes[batch_id], 0) :] for batch_id, tail in tails.items()}


def pack_batch(session: Session, batch: Batch) -> None:
    """Make one chunk of a closed batch. Rows that cannot be read, or would not come back, stay as they are."""
    try:
        rows = read_rows(session, [batch.id])[batch.id]
        chunk = pack_columns(layout_of(batch), rows)
        unpack_columns(chunk)
    except (ValueError, zlib.error):
        return
    remove_rows(session, [batch.id])
    session.execute(insert(Chunk), {"batch_id": batch.id, "data": chunk})


def remove_rows(session: Session, batch_ids: Collection[int]) -> None:
    for table in (FreshRows, Chunk):
        session.execute(delete(table).where(table.batch_id.in_(batch_ids)))


def compress_fresh_rows(session: Session) -> None:
    """Turn each batch's fresh rows into one chunk."""
    parts: dict[int, bytearray] = defaultdict(bytearray)
    query, last = select(FreshRows.id, FreshRows.batch_id, func.hex(FreshRows.data)).order_by(FreshRows.id), 0
    while page := sorted(fetch(session, query.where(FreshRows.id > last).limit(PAGE))):
        for _, batch_id, data in page:
            parts[batch_id] += bytes.fromhex(data)
        last = page[-1][0]
    if parts:
        insert_data(session, Chunk.__tablename__, {batch_id: zlib.compress(data) for batch_id, data in parts.items()})
        session.execute(delete(FreshRows))
