"""Many loops from one file."""

from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from tests.support.exports import ROWS, STEP, R, U, Y, stamps, text
from vrft_agent.connectors.logs import source
from vrft_agent.connectors.logs.contents import Contents
from vrft_agent.connectors.logs.reader import LogFile
from vrft_agent.connectors.logs.records import LogOptions
from vrft_agent.errors import InputError

SIGNALS = {
    f"{loop}.{role}": values + offset
    for loop, offset in (("TIC101", 0), ("FIC102", 7))
    for role, values in (("SP", R), ("OP", U), ("PV", Y))
} | {"Feed": U * Y}
TIMES = stamps("%d.%m.%Y %H:%M:%S")


def wide(signals=SIGNALS):
    return [["Time", *signals], *([at, *(str(x[row]) for x in signals.values())] for row, at in enumerate(TIMES))]


def tagged():
    rows = ([at, tag, str(x[row])] for tag, x in SIGNALS.items() for row, at in enumerate(TIMES))
    return [["Time", "Tag", "Value"], *rows]


def paired():
    rows = ([cell for x in SIGNALS.values() for cell in (at, str(x[row]))] for row, at in enumerate(TIMES))
    return [[cell for name in SIGNALS for cell in ("Time", name)], *rows]


def opened(folder, rows):
    (folder / "log.csv").write_text(text(rows, ";"))
    return LogFile(folder / "log.csv")


def shared(loop, **options):
    return LogOptions(loop=loop, shared=True, loads=(), **options)


@pytest.mark.parametrize("shape", [wide, tagged, paired])
def test_each_loop_and_the_other_columns_come_from_one_pass_over_the_file(tmp_path, monkeypatch, shape):
    split, lines = source._text_rows, []
    monkeypatch.setattr(source, "_text_rows", lambda *args: (lines.append(row) or row for row in split(*args)))
    file = opened(tmp_path, shape())
    logs = {loop: file.read(shared(loop)) for loop in file.contents().loops("log")}
    assert list(logs) == ["TIC101", "FIC102"]
    for loop, log in logs.items():
        np.testing.assert_array_equal(log.data.u, SIGNALS[f"{loop}.OP"])
        np.testing.assert_array_equal(log.times - logs["TIC101"].times[0], STEP * np.arange(ROWS))
    rest = file.read(replace(shared("TIC101"), loads=None, claimed=logs["FIC102"].places))
    assert list(rest.data.loads) == ["Feed"]
    assert len(lines) == len(shape()) + source.HEAD_ROWS


def test_each_worksheet_may_hold_a_loop(tmp_path):
    book = openpyxl.Workbook()
    for title, offset in (("Oven", 0), ("Dryer", 7)):
        sheet = book.create_sheet(title)
        for row in wide({"SP": R, "OP": U + offset, "PV": Y}):
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    file = LogFile(tmp_path / "log.xlsx")
    assert list(file.contents().loops("log")) == ["Oven", "Dryer"]
    np.testing.assert_array_equal(file.read(shared("Dryer")).data.u, U + 7)
    with pytest.raises(InputError, match="no column is named after Kiln"):
        file.read(shared("Kiln"))


def test_row_times_keep_their_place_across_a_gap(tmp_path):
    rows = wide()
    log = opened(tmp_path, rows[:50] + rows[60:]).read(shared("TIC101"))
    np.testing.assert_allclose(log.times - log.times[0], STEP * np.arange(ROWS), atol=1e-3)


@pytest.mark.parametrize(
    ("names", "columns", "problem"),
    [
        (("TIC101.SP", "TIC101.OP", "TIC101.PV"), {}, "no column is named after FIC102"),
        (("SP", "OP", "PV"), {}, "no column is named after FIC102"),
        (("FIC102A.SP", "FIC102A.OP", "FIC102A.PV", "FIC102B.OP", "FIC102B.PV"), {}, "several loops"),
        (("SP", "OP", "PV", "FIC102.SP", "FIC102.PV"), {}, "names the controller's output"),
        (("TIC101.SP", "TIC101.OP", "TIC101.PV", "A", "B"), {"u": "A", "y": "B"}, "names the setpoint"),
    ],
)
def test_a_loop_never_takes_the_columns_of_another(tmp_path, names, columns, problem):
    with pytest.raises(InputError, match=problem):
        opened(tmp_path, wide(dict.fromkeys(names, Y))).read(shared("FIC102", columns=columns))


@pytest.mark.parametrize(
    ("names", "loops"),
    [
        (["Unit 1/TIC-101/PV [degC]", "Unit 1/TIC-101/OP [%]", "FI100.PV"], ["Unit 1/TIC-101"]),
        (["SP_TIC101", "PV_TIC101", "PV_High", "SP_High"], ["TIC101"]),
        (["time", "r", "u", "y"], ["log"]),
        (["a", "b"], []),
    ],
)
def test_loops_are_named_as_their_columns_spell_them(names, loops):
    assert list(Contents({"": names}).loops("log")) == loops
