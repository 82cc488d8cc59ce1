"""Reads and writes thousands of rows in one step of SQLite, by passing them as JSON.

Python's driver gives up the interpreter at every row. Beside a busy thread it then waits its turn each time, and all
that while it holds the write lock.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from itertools import accumulate
from typing import Any

from sqlalchemy import Select, func, select, text
from sqlalchemy.orm import Session

_ADD_SAMPLES = text("UPDATE batches SET samples = samples + :count WHERE id IN (SELECT value FROM json_each(:ids))")
_INSERT = """
    INSERT INTO {} (batch_id, data)
    SELECT json_extract(value, '$[0]'), substr(:joined, json_extract(value, '$[1]'), json_extract(value, '$[2]'))
    FROM json_each(:parts)
"""


def fetch(session: Session, query: "Select[*tuple[Any, ...]]") -> list[list[Any]]:
    """The rows, in no set order. The columns must hold numbers or text, and a real one keeps 15 digits."""
    return list(json.loads(session.scalars(_as_json(query)).one()))


@lru_cache(8)
def _as_json(query: "Select[*tuple[Any, ...]]") -> Select[Any]:
    return select(func.json_group_array(func.json_array(*query.subquery().c)))


def add_samples(session: Session, counts: Mapping[int, int]) -> None:
    """Raise each batch's count of samples, by id."""
    batches = defaultdict(list)
    for batch_id, count in counts.items():
        batches[count].append(batch_id)
    for count, ids in batches.items():
        session.execute(_ADD_SAMPLES, {"count": count, "ids": json.dumps(ids)})


def insert_data(session: Session, table: str, data: Mapping[int, bytes]) -> None:
    """Add a row to `chunks` or `fresh_rows` for each batch that has data, by id."""
    starts = accumulate(map(len, data.values()), initial=1)
    parts = [(number, start, len(part)) for (number, part), start in zip(data.items(), starts, strict=False) if part]
    if parts:
        session.execute(text(_INSERT.format(table)), {"joined": b"".join(data.values()), "parts": json.dumps(parts)})
