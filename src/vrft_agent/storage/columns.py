"""Packs rows column by column, bit for bit. Unpacking is plain Python, so that `export` does not load numpy.

A signal moves little from row to row, so each column is stored as the steps between the integers that its bytes spell.
The first bytes of all steps are deflated together, then the second, and so on: the high ones are nearly all zero.

    chunk    MAGIC, the rows' CRC-32, a part with the `struct` format of a row, and a column for each of its fields
    column   a letter, then:   B  a part with the bytes
                               f  steps of 4 bytes: every value fits a float32
                               d  steps of 8 bytes
                               t  a column of the distinct values, then steps of 4 bytes through their places in it
                               g  nothing: this is the output, and the chunk ends with its misses
    misses   f or d, a part with the weights of `guesses`, then like steps, but from each guess to the value
    steps    a part for each byte, the lowest first, of the differences folded to 0, -1, 1, -2, ...
    part     its length in 4 bytes, then a raw deflate stream. All is little-endian.
"""

import struct
import zlib
from collections.abc import Sequence
from io import BytesIO
from itertools import accumulate, pairwise

from vrft_agent.storage.guesses import Guesser, fit_weights, terms_of

# No zlib stream starts so, and that tells these chunks from those that are simply rows through zlib.
MAGIC = b"\x00C1"
# With this many rows to each distinct value, as from a setpoint or a coarse sensor, a table of them may be smaller.
ROWS_PER_VALUE = 2

# The places of the fields in a row. Any that follow the flags may move the output, as feedforward does.
_SETPOINT, _OUTPUT, _MEASUREMENT, _ADDED = 0, 1, 2, 5
_WHOLE = {4: "I", 8: "Q"}
DAMAGED = "its stored samples are damaged"


def pack_columns(layout: struct.Struct, rows: bytes) -> bytes:
    """`layout` is little-endian, with a `d` or a `B` for each field."""
    codes, columns, offset = layout.format[1:], [], 0
    for width in map(struct.calcsize, codes):
        columns.append(_interleave([rows[offset + byte :: layout.size] for byte in range(width)]))
        offset += width
    pairs = zip(codes, columns, strict=True)
    packed = [b"B" + _part(column) if code == "B" else _pack_reals(column) for code, column in pairs]
    if (misses := _pack_misses(columns)) and len(misses) < len(packed[_OUTPUT]):
        packed[_OUTPUT] = b"g"
        packed.append(misses)
    return b"".join([MAGIC, _checksum(rows), _part(layout.format.encode()), *packed])


def unpack_columns(chunk: bytes) -> bytes:
    """The rows. A damaged chunk raises ValueError."""
    source = BytesIO(chunk[len(MAGIC) :])
    checksum = source.read(4)
    try:
        widths = [struct.calcsize(code) for code in read_part(source).decode()[1:]]
        columns = [_read_column(source) for _ in widths]
        if code := source.read(1).decode():
            columns[_OUTPUT] = _read_misses(source, code, columns)
        pairs = zip(columns, widths, strict=True)
        rows = _interleave([column[byte::width] for column, width in pairs for byte in range(width)])
    except (struct.error, zlib.error, LookupError, ValueError) as error:
        raise ValueError(DAMAGED) from error
    if _checksum(rows) != checksum:
        raise ValueError(DAMAGED)
    return rows


def _checksum(rows: bytes) -> bytes:
    return zlib.crc32(rows).to_bytes(4, "little")


def _pack_reals(column: bytes) -> bytes:
    values = _integers(column, 8)
    narrow = _as_float32(column)
    plain = b"d" + _pack_steps(values, 8) if narrow is None else b"f" + _pack_steps(_integers(narrow, 4), 4)
    distinct = sorted(set(values))
    if not 0 < len(distinct) * ROWS_PER_VALUE <= len(values):
        return plain
    places = {value: place for place, value in enumerate(distinct)}
    table = b"t" + _pack_reals(_spell(distinct, 8)) + _pack_steps([places[value] for value in values], 4)
    return min(plain, table, key=len)


def _read_column(source: BytesIO) -> bytes:
    match source.read(1):
        case b"B":
            return read_part(source)
        case b"f":
            return _convert(_spell(_read_steps(source, 4), 4), "f", "d")
        case b"d":
            return _spell(_read_steps(source, 8), 8)
        case b"t":
            distinct = _integers(_read_column(source), 8)
            return _spell([distinct[place] for place in _read_steps(source, 4)], 8)
        case b"g":
            return b""
    raise LookupError("unknown kind of column")


def _terms(columns: Sequence[bytes]) -> list[list[float]]:
    return terms_of(*map(_reals, (columns[_SETPOINT], columns[_MEASUREMENT], *columns[_ADDED:])))


def _pack_misses(columns: Sequence[bytes]) -> bytes | None:
    outputs, terms = _reals(columns[_OUTPUT]), _terms(columns)
    if not outputs or (weights := fit_weights(outputs, terms)) is None:
        return None
    guesser, guesses = Guesser(weights, terms), []
    for output in outputs:
        guesses.append(guesser.guess())
        guesser.learn(output)
    narrow = _as_float32(columns[_OUTPUT])
    code, width = ("d", 8) if narrow is None else ("f", 4)
    guessed = _integers(struct.pack(f"<{len(guesses)}{code}", *guesses), width)
    misses = [value - guess for value, guess in zip(_integers(narrow or columns[_OUTPUT], width), guessed, strict=True)]
    return code.encode() + _part(struct.pack(f"<{len(weights)}d", *weights)) + _pack_differences(misses, width)


def _read_misses(source: BytesIO, code: str, columns: Sequence[bytes]) -> bytes:
    width = {"f": 4, "d": 8}[code]
    real, mask = struct.Struct(f"<{code}"), 256**width - 1
    guesser, values = Guesser(_reals(read_part(source)), _terms(columns)), []
    for miss, _ in zip(_read_differences(source, width), _reals(columns[_SETPOINT]), strict=True):
        value = ((int.from_bytes(real.pack(guesser.guess()), "little") + miss) & mask).to_bytes(width, "little")
        guesser.learn(*real.unpack(value))
        values.append(value)
    return b"".join(values) if code == "d" else _convert(b"".join(values), "f", "d")


def _as_float32(column: bytes) -> bytes | None:
    """None unless every bit comes back."""
    try:
        narrow = _convert(column, "d", "f")
    except OverflowError:
        return None
    return narrow if _convert(narrow, "f", "d") == column else None


def _convert(column: bytes, old: str, new: str) -> bytes:
    count = len(column) // struct.calcsize(old)
    return struct.pack(f"<{count}{new}", *struct.unpack(f"<{count}{old}", column))


def _pack_steps(values: Sequence[int], width: int) -> bytes:
    return _pack_differences([after - before for before, after in pairwise((0, *values))], width)


def _read_steps(source: BytesIO, width: int) -> list[int]:
    mask = 256**width - 1
    return [total & mask for total in accumulate(_read_differences(source, width))]


def _pack_differences(differences: Sequence[int], width: int) -> bytes:
    mask = 256**width - 1
    doubled = [(difference & mask) << 1 for difference in differences]
    folded = _spell([step if step <= mask else ~step & mask for step in doubled], width)
    return b"".join(_part(folded[byte::width]) for byte in range(width))


def _read_differences(source: BytesIO, width: int) -> list[int]:
    folded = _integers(_interleave([read_part(source) for _ in range(width)]), width)
    return [(step >> 1) ^ -(step & 1) for step in folded]


def _reals(column: bytes) -> Sequence[float]:
    return struct.unpack(f"<{len(column) // 8}d", column)


def _integers(column: bytes, width: int) -> Sequence[int]:
    return struct.unpack(f"<{len(column) // width}{_WHOLE[width]}", column)


def _spell(values: Sequence[int], width: int) -> bytes:
    return struct.pack(f"<{len(values)}{_WHOLE[width]}", *values)


def _interleave(planes: Sequence[bytes]) -> bytes:
    joined = bytearray(len(planes) * len(planes[0]))
    for offset, plane in enumerate(planes):
        joined[offset :: len(planes)] = plane
    return bytes(joined)


def _part(data: bytes) -> bytes:
    """Searching noise for repeats makes it larger, so runs alone are tried too."""
    deflaters = (zlib.compressobj(wbits=-15, strategy=strategy) for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_RLE))
    stream = min((deflater.compress(data) + deflater.flush() for deflater in deflaters), key=len)
    return len(stream).to_bytes(4, "little") + stream


def read_part(source: BytesIO) -> bytes:
    return zlib.decompress(source.read(int.from_bytes(source.read(4), "little")), wbits=-15)
