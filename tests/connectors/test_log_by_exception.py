"""A historian's raw export, against the loop's signals before they were compressed."""

import numpy as np
import pytest

from tests.support.exports import read
from vrft_agent.errors import InputError

SCAN, SCANS = 2.0, 1500


def simulate(seed):
    r = 50 + 5.0 * (np.arange(SCANS) // 300 % 2)
    noise = 0.02 * np.random.default_rng(seed).standard_normal(SCANS)
    u, y, state, integral = np.full(SCANS, 50.0), np.empty(SCANS), 50.0, 50.0
    for scan in range(SCANS):
        state += (u[scan - 3] - state) / 20
        y[scan] = state + noise[scan]
        integral += (r[scan] - y[scan]) / 10
        u[scan] = integral + r[scan] - y[scan]
    return {"r": r, "u": u, "y": y}


def dead_band(values, width):
    kept = [0]
    for scan, value in enumerate(values):
        if abs(value - values[kept[-1]]) > width:
            kept.append(scan)
    return kept


def corners(values, width):
    """The fewest records, taken greedily, whose straight lines stay within `width`."""
    kept = [0]
    for scan in range(1, len(values)):
        stretch = values[kept[-1] : scan + 1]
        if np.abs(stretch - np.linspace(stretch[0], stretch[-1], len(stretch))).max() > width:
            kept.append(scan - 1)
    return [*kept, len(values) - 1]


def export(signals, compress, width=0.1, lag=0.0):
    """Rows of time, tag and value, in order of time."""
    records = [
        (SCAN * scan + lag * (tag == "u"), tag, values[scan])
        for tag, values in signals.items()
        for scan in (dead_band if tag == "r" else compress)(values, width)
    ]
    return [["time", "tag", "value"], *([str(cell) for cell in record] for record in sorted(records))]


def as_columns(rows):
    return [["time", *"ruy"], *([t, *(value * (tag == name) for name in "ruy")] for t, tag, value in rows[1:])]


@pytest.mark.parametrize("shape", [list, as_columns])
@pytest.mark.parametrize(("width", "lag", "seed"), [(0.1, 0.0, 0), (0.06, 0.3, 1), (0.2, 0.0, 2)])
@pytest.mark.parametrize("compress", [dead_band, corners])
def test_signals_come_back_within_the_compression(tmp_path, compress, width, lag, seed, shape):
    signals = simulate(seed)
    data = read(tmp_path, shape(export(signals, compress, width, lag)), sample_time=SCAN).data
    assert len(data) > 1250
    np.testing.assert_array_equal(data.r, signals["r"][: len(data)])
    np.testing.assert_allclose(data.y, signals["y"][: len(data)], atol=1.001 * width)
    slack = 5 * lag / SCAN * (compress is corners)  # a late stamp delays the line through a jump of 5
    np.testing.assert_allclose(data.u[1:], signals["u"][1 : len(data)], atol=1.2 * (width + slack))


def test_scan_is_found_from_the_closest_records(tmp_path):
    log = read(tmp_path, export(simulate(0), dead_band))
    assert log.sample_time == SCAN
    assert "times of its own" in log.notes[2]


def test_sample_time_in_another_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match="rows are 2 s apart"):
        read(tmp_path, export(simulate(0), dead_band), sample_time=SCAN * 60)


def test_outage_is_a_gap_and_a_quiet_stretch_is_not(tmp_path):
    header, *rows = export(simulate(0), dead_band)
    y = read(tmp_path, [header, *(row for row in rows if not 700 < float(row[0]) < 1300)]).data.y
    assert np.isnan(y[360:640]).all()
    assert np.isfinite(np.r_[y[:340], y[670:]]).all()


def test_bad_record_is_not_bridged(tmp_path):
    rows = [*export(simulate(0), dead_band), ["1000", "y", "I/O Timeout"]]
    assert np.isnan(read(tmp_path, rows).data.y[500:600]).all()
