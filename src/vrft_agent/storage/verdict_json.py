"""The type of the column that holds a verdict."""

import json
import zlib
from collections.abc import Callable
from typing import Any

from sqlalchemy import Dialect, LargeBinary, TypeDecorator

from vrft_agent.storage.curves import restore, shrink

Json = dict[str, Any]


class VerdictJson(TypeDecorator[Json]):
    """JSON through zlib. The curves are rounded, and every other number is kept exactly."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: Json | None, dialect: Dialect) -> bytes:
        return zlib.compress(json.dumps(_with_curves(value or {}, shrink), separators=(",", ":")).encode())

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> Json | None:
        return None if value is None else _with_curves(json.loads(zlib.decompress(value)), restore)


def _with_curves(verdict: Json, change: Callable[[Any], Any]) -> Json:
    return {key: change(value) if key == "curves" else value for key, value in verdict.items()}
