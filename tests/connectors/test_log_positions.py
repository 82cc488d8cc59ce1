"""Logs from small rigs and scopes: no header, no setpoint, everyday names, TwinCAT's pairs of columns."""

import numpy as np
import pytest

from tests.support.exports import AUTO, ROWS, STEP, R, U, Y, assert_clean, read, stamps, table, text
from vrft_agent.errors import InputError

PLACES = {"time": 1, "r": 2, "u": 3, "y": 4}
OTHER = np.arange(ROWS) + 0.5


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", "  "])
@pytest.mark.parametrize("top", [[], [["Booting"], ["7"]], [["a", "b", "c", "d"]], [["t", "PV", "SP", "OP"]]])
def test_columns_by_position_lose_no_row(tmp_path, top, delimiter):
    log = read(tmp_path, text(top + table()[1:], delimiter), columns=PLACES)
    assert_clean(log)
    assert len(log.notes) == 2  # which columns, and which unit of time


def test_no_header_and_no_time(tmp_path):
    rows = [[r, y, u] for _, r, u, y in table(number=lambda value: str(value).replace(".", ","))[1:]]
    log = read(tmp_path, text(rows, " "), columns={"r": 1, "u": 3, "y": 2}, sample_time=STEP)
    assert_clean(log)
    assert log.notes[0] == "Read r from column 1, u from column 3, y from column 2."


def test_dates_and_modes_are_found_without_a_header(tmp_path):
    rows = table(time=stamps("%Y-%m-%d"), extra=[stamps("%H:%M:%S"), np.where(AUTO, "AUTO", "MAN")])[1:]
    log = read(tmp_path, rows, columns={"r": 2, "u": 3, "y": 4})
    assert_clean(log)
    np.testing.assert_array_equal(log.data.auto, AUTO)


def test_position_settles_a_name_that_stands_twice(tmp_path):
    assert_clean(read(tmp_path, table(("t", "SP", "OP", "PV", "PV"), extra=[OTHER]), columns={"y": 4}))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({}, "no column names.*positions"),
        (PLACES | {"y": 5}, "columns.y = 5, but the log has 4 columns"),
        ({"u": 8, "y": 9}, "no row has numbers at the positions"),
        ({"u": 3, "y": 4}, "setpoint.*r = POSITION.*setpoint = VALUE"),
        (PLACES | {"y": 3}, "two signals"),
    ],
)
def test_wrong_positions_are_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table()[1:], columns=columns)


def test_constant_setpoint_stands_in_for_a_column(tmp_path):
    rows = [[t, u, y] for t, _, u, y in table()]
    data = read(tmp_path, rows[:51] + rows[52:], setpoint=0.0).data
    np.testing.assert_array_equal(data.r, np.where(np.arange(ROWS) == 50, np.nan, 0))


def test_logged_setpoint_wins_over_the_constant(tmp_path):
    log = read(tmp_path, table(), setpoint=35.0)
    assert_clean(log)
    assert "setpoint = 35 was not used" in log.notes[-1]


@pytest.mark.parametrize(
    "header",
    [
        "time,setpoint,pwm,temp,x",
        "time,target,duty_cycle,Temperature (C),x",
        "time,set_temp,heater_pwm,heater_temp_c,ambient_temp",
        "time,temp_target,output,temp1,max_temp",
        "time,SP,OP,PV,temperature",
        "time,SP,OP,PV,pwm",
    ],
)
def test_everyday_names(tmp_path, header):
    assert_clean(read(tmp_path, [["Oven temperature"], *table(header.split(","), extra=[OTHER])]))


def test_row_of_descriptions_is_not_the_header(tmp_path):
    header, *rows = table(("t", "SP", "OP", "PV"))
    assert "y from PV" in read(tmp_path, [header, ["time", "target", "valve", "flow"], *rows]).notes[0]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("t,SP,pwm,temp1,temp2", "any of temp1, temp2"),
        ("t,SP,pwm,temp,temp_out", "any of temp_out, pwm"),
        ("t,SP,pwm,oven,ambient_temp", "names the measurement"),
    ],
)
def test_unclear_everyday_names_are_refused(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table(header.split(","), extra=[OTHER]))


def test_long_names_are_listed_whole_and_the_nearest_first(tmp_path):
    names = [
        f"Plant.Area_12.Reactor_Section.Jacket_Temperature_Controller.fSignal_{letter}" for letter in "ABCDEFGHIJKLMN"
    ]
    with pytest.raises(InputError, match=f"the log has {names[-1]}, "):
        read(tmp_path, table(names, extra=[OTHER] * 10), columns={"y": names[-1] + "x"})


def scope(start=0, per_second=1000, tail=()):
    channels = ("fAim", "fDrive", "fTank")
    described = {"Name": channels, "SampleTime[ms]": ["10000"] * 3, "SymbolName": [f"GVL.{name}" for name in channels]}
    described |= {f"Setting{number}": ["851"] * 3 for number in range(40)}
    top = [["Name", "Scope Project"], ["Starttime of export", "132660185944220000", "Thursday", "17:09:54.422"], []]
    pairs = [[cell for value in values for cell in (label, value)] for label, values in described.items()]
    times = [str(start + int(STEP * per_second) * row) for row in range(ROWS)]
    rows = [[cell for signal in (R, U, Y) for cell in (t, str(signal[row]))] for row, t in enumerate(times)]
    return [*top, *([*row, *tail] for row in pairs), [], *([*row, *tail] for row in rows), ["EOF"]]


@pytest.mark.parametrize(
    "columns",
    [
        {"r": "fAim", "u": "fDrive", "y": "fTank"},
        {"r": "GVL.fAim", "u": "GVL.fDrive", "y": "GVL.fTank"},
        {"r": 2, "u": 4, "y": 6},
    ],
)
@pytest.mark.parametrize("rows", [scope(), scope(tail=[""]), scope(132660185944220000, 10**7)])
def test_twincat_scope(tmp_path, rows, columns):
    log = read(tmp_path, text(rows, "\t"), columns=columns)
    assert_clean(log)
    assert not any("Left out" in note for note in log.notes)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "remarks",
    [
        "% 1 time, 2 speed\n",
        "% Motor rig, run 3\n% 1 time, 2 wanted, 3 voltage\n%\n",
        "# logged on 2024-01-31, by Jo; 12 V, 3 A, no load, cold, 2 runs\n",
        "// 1 2 3 4\n",
    ],
)
def test_remarks_above_and_among_rows_with_no_header(tmp_path, remarks, delimiter):
    rows = table()[1:]
    content = remarks + text(rows[:50], delimiter) + "% 495 1, 2, 3, 4, 5\n" + text(rows[50:], delimiter)
    assert_clean(read(tmp_path, content, columns=PLACES))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "legend",
    [
        "% 1 time [min], 2 setpoint, 3 voltage, 4 speed\n",
        "% Columns: 1: time (min); 2: setpoint\n% 3: voltage; 4: speed\n% Jo, Monday\n",
        "# Column 1 = time in min\n# Column 2 = setpoint\n# Column 3 = voltage\n# Column 4 = speed\n",
    ],
)
def test_a_numbered_legend_names_the_columns(tmp_path, legend, delimiter):
    content = legend + text(table()[1:], delimiter)
    assert_clean(read(tmp_path, content, columns={"u": "voltage", "y": "speed"}), 60 * STEP)
    with pytest.raises(InputError, match=r"nothing among time.*speed names the measurement"):
        read(tmp_path, content)


def test_a_remark_with_a_word_too_many_is_no_header(tmp_path):
    with pytest.raises(InputError, match="nothing among"):
        read(tmp_path, "% time [s] r u y\n" + text(table(extra=[OTHER, OTHER])[1:], " "))


@pytest.mark.parametrize(
    ("name", "options", "step", "note"),
    [
        ("time", {}, 12, "taken as seconds; if they are not, set log_time_unit"),
        ("time", {"time_unit": "ms"}, 0.012, "read in units of 0.001 s"),
        ("time [min]", {"time_unit": "ms"}, 720, 'log_time_unit = "ms" was not used'),
    ],
)
def test_a_counter_says_which_unit_it_was_read_in(tmp_path, name, options, step, note):
    log = read(tmp_path, table((name, "r", "u", "y"), time=1033 + 12 * np.arange(ROWS)), **options)
    assert_clean(log, step)
    assert note in " ".join(log.notes)


def test_a_tag_that_starts_like_a_remark_is_read(tmp_path):
    tags = {"r": "SP", "u": "%QW2", "y": "//plc/in"}
    rows = [[tag, row[0], value] for row in table()[1:] for tag, value in zip(tags.values(), row[1:], strict=True)]
    assert_clean(read(tmp_path, [["tag", "time", "value"], *rows], columns=tags))
