"""A log's other columns, as candidate loads."""

import numpy as np
import pytest

from tests.support.exports import ROWS, STEP, assert_clean, read, stamps, table, text
from vrft_agent.agent.cli.log_case import open_log
from vrft_agent.agent.config import load_config
from vrft_agent.errors import InputError

FEED = np.round(50 + np.random.default_rng(2).standard_normal(ROWS), 2)
TIMES = STEP * np.arange(ROWS)


def with_columns(columns, own=("time", "r", "u", "y")):
    return table([*own, *columns], extra=list(columns.values()))


def assert_loads(log, expected):
    assert_clean(log)
    assert list(log.data.loads) == list(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(log.data.loads[name], values)


def test_every_other_column_of_numbers_is_a_candidate(tmp_path):
    columns = {
        "FI100": FEED,
        "Inlet T": -FEED,
        "": 2 * FEED,
        "FF": FEED,
        "kp": np.ones(ROWS),
        "mode": np.ones(ROWS, int),
        "row": range(ROWS),
        "elapsed": TIMES + FEED / 100,
        "day": stamps("%d.%m.%Y"),
        "comment": ["batch 12" if row % 7 else "3" for row in range(ROWS)],
        "empty": [""] * ROWS,
        "garbled": [f"{value}" if row < 60 else "1.2.3" for row, value in enumerate(FEED)],
        "control": ["a\x1fb"] * ROWS,
    }
    log = read(tmp_path, with_columns(columns))
    assert_loads(log, {"FI100": FEED, "Inlet T": -FEED, "column 7": 2 * FEED})
    assert "Not taken as loads, for want of plain numbers or times: day, comment, garbled." in log.notes


def test_an_open_loop_test_does_not_take_its_setpoint_for_a_load(tmp_path):
    assert list(read(tmp_path, with_columns({"FI100": FEED}), needs_setpoint=False).data.loads) == ["FI100"]


def test_columns_of_one_name_are_told_apart(tmp_path):
    log = read(tmp_path, table(["time", "r", "u", "y", "F", "F"], extra=[FEED, -FEED]))
    assert_loads(log, {"F (column 5)": FEED, "F (column 6)": -FEED})


def test_holes_stay_missing_and_a_slow_load_is_held(tmp_path):
    rows = np.arange(ROWS)
    columns = {
        "ends": [value if row < 80 else "" for row, value in enumerate(FEED)],
        "slow": ["" if row % 6 else value for row, value in enumerate(FEED)],
        "FI100": [value if row != 5 else "Bad" for row, value in enumerate(FEED)],
        "FI100 Quality": np.where(rows == 9, 0, 192),
    }
    expected = {
        "ends": np.where(rows < 80, FEED, np.nan),
        "slow": FEED[rows // 6 * 6],
        "FI100": np.where(np.isin(rows, (5, 9)), np.nan, FEED),
    }
    assert_loads(read(tmp_path, with_columns(columns)), expected)


def test_a_load_follows_its_rows_and_has_no_say_in_merging_them(tmp_path):
    header, *rows = with_columns({"same": FEED, "other": FEED})
    doubled = [copy for row in rows for copy in (row, [*row[:-1], "0"])]
    assert_loads(read(tmp_path, [header, *doubled[::-1]]), {"same": FEED})


def test_a_load_takes_the_decimal_mark_of_the_loop(tmp_path):
    rows = with_columns({"FI100": [f"{value / 10:.3f}" for value in FEED]})
    assert_loads(read(tmp_path, text(rows, ";").replace(".", ",")), {"FI100": np.round(FEED / 10, 3)})


def test_a_row_for_each_tag(tmp_path):
    header, *rows = with_columns({"F2.PV": FEED, "State": ["on"] * ROWS}, ("time", "T1.SP", "T1.OP", "T1.PV"))
    long = [[row[0], tag, value] for row in rows for tag, value in zip(header[1:], row[1:], strict=True)]
    clashing = [["0", "Junk", str(value)] for value in FEED]
    assert_loads(read(tmp_path, [["time", "tag", "value"], *long, *clashing], loop="T1"), {"F2.PV": FEED})


def test_a_load_with_a_time_column_of_its_own(tmp_path):
    rows = [[cell for value in row[1:] for cell in (row[0], value)] for row in table()]
    later = [["time", "FI100"], *([str(time + 3 * STEP), str(value)] for time, value in zip(TIMES, FEED, strict=True))]
    log = read(tmp_path, [row + more for row, more in zip(rows, later, strict=True)])
    assert_loads(log, {"FI100": np.r_[[np.nan] * 3, FEED[:-3]]})


def opened(tmp_path, keys):
    columns = {"FI100 [t/h]": FEED, "FIC200.SP": 2 * FEED, "FIC200.PV": 3 * FEED, "Steam": 4 * FEED, "Note": "x" * ROWS}
    (tmp_path / "log.csv").write_text(text(with_columns(columns, ("time", "T1.SP", "T1.OP", "T1.PV"))))
    loops = {"T1": keys, "FIC200": "", "PIC3": 'columns = { y = "Steam" }'}
    tables = [f'[loops.{name}]\ncontroller = "from-data"\n{more}\n' for name, more in loops.items()]
    (tmp_path / "agent.toml").write_text("".join(tables))
    return open_log(tmp_path / "log.csv", tmp_path / "agent.toml", "T1").log


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", {"FI100 [t/h]": FEED, "FIC200.SP": 2 * FEED, "FIC200.PV": 3 * FEED, "Steam": 4 * FEED}),
        ("loads = []", {}),
        ('loads = ["FI100", "FIC200", "PIC3"]', {"FI100": FEED, "FIC200": 3 * FEED, "PIC3": 4 * FEED}),
    ],
)
def test_the_configuration_chooses(tmp_path, keys, expected):
    assert_loads(opened(tmp_path, keys), expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('loads = ["FI101"]', '"FI101" in loads is not there; the log has FI100'),
        ('loads = ["T1"]', "this loop's own columns"),
        ('loads = ["Note"]', "column Note holds no numbers"),
        ("loads = [1]", "a list of names in quotes"),
        ('log_time_unit = "ticks"', 'must be "ns", "us", "ms"'),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, keys)


def test_loads_in_a_loop_table(tmp_path):
    (tmp_path / "loops.csv").write_text("name,loads\nA,auto\nB,FI100; A\nC,none\nD,[]\nE,\n")
    (tmp_path / "agent.toml").write_text('[defaults]\ncontroller = "from-data"\n[loop_table]\nfile = "loops.csv"\n')
    loops = load_config(tmp_path / "agent.toml").loops
    assert [loop.loads for loop in loops.values()] == ["auto", ("FI100", "A"), (), (), "auto"]
