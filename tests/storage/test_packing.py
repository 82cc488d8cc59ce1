"""The compact forms of samples and of curves."""

import math
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.site import Site
from vrft_agent.storage.columns import pack_columns, unpack_columns
from vrft_agent.storage.curves import restore, shrink
from vrft_agent.storage.models import Batch, Chunk, FreshRows
from vrft_agent.storage.samples import (
    ROW,
    append_rows,
    compress_fresh_rows,
    pack_batch,
    read_latest_rows,
    read_rows,
    row_layout,
)

WALK = 50 + np.cumsum(np.random.default_rng(0).normal(0, 0.05, 3000))


def rows_of(signal):
    return b"".join(ROW.pack(50, u, y, 1, 0) for u, y in zip(signal[::-1], signal, strict=True))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data(), st.booleans())
def test_any_bytes_come_back(data, feedforward):
    layout = row_layout(feedforward)
    reals = [st.floats(width=32)] * 4
    narrow = st.builds(layout.pack, *reals, st.integers(0, 255), *reals[:feedforward])
    kinds = data.draw(st.lists(narrow | st.binary(min_size=layout.size, max_size=layout.size), min_size=1, max_size=5))
    rows = b"".join(data.draw(st.lists(st.sampled_from(kinds), max_size=20)))
    assert unpack_columns(pack_columns(layout, rows)) == rows


@pytest.mark.parametrize(("signal", "share"), [(WALK.astype("f4"), 0.5), (WALK.round(2), 0.5), (WALK, 0.85)])
def test_columns_are_smaller_than_rows_compressed_each_minute(signal, share):
    rows = rows_of(signal)
    chunk = pack_columns(ROW, rows)
    assert unpack_columns(chunk) == rows
    minute = 60 * ROW.size
    assert len(chunk) < share * sum(len(zlib.compress(rows[at : at + minute])) for at in range(0, len(rows), minute))


def controlled(count, real=float, feedforward=0.0):
    """Rows of a filtered PID with a setpoint weight, through a limit, a spell in manual and a gap."""
    random, rows, level, integral, slope, last = np.random.default_rng(1), [], 50.0, 50.0, 0.0, 50.0
    for row in range(count):
        r, y, added = 50.0 + 5 * (row // 400 % 2), float(real(level + random.normal(0, 0.05))), float(real(WALK[row]))
        integral, slope, last = integral + 0.1 * (r - y), 0.6 * slope + 1.5 * (last - y), y
        u = float(real(min(integral + 1.2 * (0.7 * r - y + 15) + slope + feedforward * (added - 50), 58)))
        u = 52.0 if 1000 <= row < 1200 else u
        level += (u - level) / 20
        values = [math.nan] * 3 if 2000 <= row < 2010 else [r, u, y]
        rows.append(row_layout(bool(feedforward)).pack(*values, 1, 0, *[added] * bool(feedforward)))
    return rows


@pytest.mark.parametrize("feedforward", [0.0, 1.0])
@pytest.mark.parametrize("real", [float, np.float32])
def test_an_output_that_follows_from_the_other_signals_takes_little_room(real, feedforward):
    layout, rows = row_layout(bool(feedforward)), controlled(3000, real, feedforward)
    chunk = pack_columns(layout, b"".join(rows))
    assert unpack_columns(chunk) == b"".join(rows)
    without_output = pack_columns(layout, b"".join(row[:8] + bytes(8) + row[16:] for row in rows))
    assert len(chunk) - len(without_output) < len(rows)  # a byte for each row


def test_a_stored_chunk_with_guesses_keeps_its_meaning():
    chunk = Path(__file__).with_name("formats").joinpath("0002.chunk").read_bytes()
    rows = unpack_columns(chunk)
    assert len(chunk) < 0.3 * len(rows)
    np.testing.assert_allclose(list(ROW.iter_unpack(rows)), list(map(ROW.unpack, controlled(200))), rtol=1e-12)


@pytest.mark.parametrize("rows", [rows_of(WALK[:20].round(1)), b"".join(controlled(40))], ids=["steps", "guesses"])
def test_damage_is_noticed_wherever_it_is(rows):
    chunk = pack_columns(ROW, rows)
    for at in range(3, len(chunk)):
        for damaged in (chunk[:at], chunk[:at] + bytes([chunk[at] ^ 0x10]) + chunk[at + 1 :]):
            try:
                assert unpack_columns(damaged) == rows  # a deflate stream ends in spare bits
            except ValueError as error:
                assert "damaged" in str(error)


def test_a_batch_reads_the_same_at_every_stage(tmp_path):
    site = Site(tmp_path).add()
    site.seed()
    with site.writing() as session:
        whole = read_rows(session, [1])[1]
        for step in (compress_fresh_rows, lambda _: None, lambda _: pack_batch(session, session.get(Batch, 1))):
            whole += (new := rows_of(WALK[len(whole) % 7 :][:2]))
            append_rows(session, {1: new})
            step(session)
            for count in (0, 1, 2, 3, 100):
                assert read_latest_rows(session, {1: count * ROW.size})[1] == whole[len(whole) - count * ROW.size :]
        assert (session.query(Chunk).count(), session.query(FreshRows).count()) == (1, 0)
        assert read_rows(session, [1])[1] == whole


def test_curves_keep_the_precision_of_a_drawing():
    ring = np.exp(-np.linspace(0, 40, 200)) * np.sin(np.linspace(0, 40, 200))
    curves = {"load": list(1e-6 * ring), "frequency": list(np.geomspace(1e-5, 3)), "real": [-1e5, -1.01, -0.2, 0.0]}
    back = restore(shrink(curves))
    assert back["load"] == pytest.approx(curves["load"], abs=1e-10)
    assert back["frequency"] == pytest.approx(curves["frequency"], rel=2e-4)
    assert back["real"] == pytest.approx(curves["real"], rel=2e-4, abs=2e-4)
    odd = {"old": None, "empty": [], "flat": [0.0, 0.0], "unbounded": [1.0, math.inf]}
    assert restore(shrink(odd)) == odd
    assert restore(curves) == curves
