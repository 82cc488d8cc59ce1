"""Reads the leading signals of a chunk with numpy, a hundred times as fast as unpacking all of its rows.

`columns` describes the format. The output is read apart and slowly, since each value depends on the one before.
"""

import struct
import zlib
from collections.abc import Sequence
from io import BytesIO

import numpy as np
from numpy.typing import NDArray

from vrft_agent.storage.columns import DAMAGED, MAGIC, read_part
from vrft_agent.storage.samples import unpack_chunk

Table = NDArray[np.float64]

_KEPT = [0, 2, 3]  # the places of r, y and auto in a row
_OUTPUT = 1


def unpack_signals(chunk: bytes, row_size: int) -> Table:
    """r, y and auto, a column for each. A damaged chunk raises ValueError."""
    try:
        if not chunk.startswith(MAGIC):
            return signals_in(zlib.decompress(chunk), row_size)
        source = BytesIO(chunk[len(MAGIC) + 4 :])
        read_part(source)
        columns = [_read_column(source) for _ in range(max(_KEPT) + 1)]
        return np.column_stack([columns[place] for place in _KEPT])
    except (struct.error, zlib.error, LookupError, ValueError) as error:
        raise ValueError(DAMAGED) from error


def signals_in(rows: bytes, row_size: int) -> Table:
    """As `unpack_signals`, from plain rows."""
    return _leading(rows, row_size)[:, _KEPT]


def unpack_output(chunks: Sequence[bytes], fresh: bytes, row_size: int) -> Table:
    """u, of a whole batch. A damaged chunk raises ValueError."""
    try:
        return _leading(b"".join([*map(unpack_chunk, chunks), fresh]), row_size)[:, _OUTPUT]
    except zlib.error as error:
        raise ValueError(DAMAGED) from error


def _leading(rows: bytes, row_size: int) -> Table:
    leading = np.frombuffer(rows, "u1").reshape(-1, row_size)[:, : 8 * (max(_KEPT) + 1)]
    return np.ascontiguousarray(leading).view("<f8")


def _read_column(source: BytesIO) -> Table:
    match source.read(1):
        case b"f":
            return _read_steps(source, 4).view("<f4").astype(np.float64)
        case b"d":
            return _read_steps(source, 8).view("<f8")
        case b"t":
            return np.asarray(_read_column(source)[_read_steps(source, 4)])
        case b"g":
            return np.empty(0)
    raise LookupError("unknown kind of column")


def _read_steps(source: BytesIO, width: int) -> NDArray[np.unsignedinteger]:
    whole = np.dtype(f"<u{width}")
    folded = np.column_stack([np.frombuffer(read_part(source), "u1") for _ in range(width)]).view(whole).ravel()
    return np.cumsum((folded >> 1) ^ -(folded & 1), dtype=whole)
