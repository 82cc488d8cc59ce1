"""Encodings, separators, numbers and workbooks: each spelling gives the clean signals, or names the cause."""

import csv
import io
import zipfile
from datetime import timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.exports import AUTO, ROWS, START, STEP, R, U, Y, assert_clean, read, stamps, table, text
from vrft_agent.connectors.logs.reader import read_log
from vrft_agent.connectors.logs.records import LogOptions
from vrft_agent.connectors.logs.source import MAX_ROWS
from vrft_agent.errors import InputError

CLEAN = table()
HEADER, BODY = CLEAN[:1], CLEAN[1:]


def comma(value):
    return str(value).replace(".", ",")


def quoted(rows):
    buffer = io.StringIO()
    csv.writer(buffer, quoting=csv.QUOTE_ALL).writerows(rows)
    return buffer.getvalue()


SPELLINGS = {
    "plain": CLEAN,
    **{f"split at {delimiter!r}": text(CLEAN, delimiter) for delimiter in (";", "\t", "|", ", ", "   ")},
    **{name: text(CLEAN).encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows line ends": text(CLEAN).replace("\n", "\r\n"),
    "mac line ends": text(CLEAN).replace("\n", "\r"),
    "all quoted": quoted(CLEAN),
    "numpy header": "# " + text(CLEAN, " "),
    "excel hint": "sep=;\n" + text(CLEAN, ";"),
    "titles": [["Trend export"], [], ["Tags", "PV", "OP", "SP"], ["Rows", "240"], *CLEAN],
    "units": [*HEADER, ["s", "°C", "%", "°C"], *BODY],
    "header in two rows": [["", "SP", "OP", "PV"], ["Time", "°C", "%", "°C"], *BODY],
    "trailing separators": [[*row, ""] for row in CLEAN],
    "trailing separators in the data only": [*HEADER, *([*row, ""] for row in BODY)],
    "blank rows": [*CLEAN[:9], [], ["  "], ["", "", "", ""], *CLEAN[9:], []],
    "repeated header": [*CLEAN[:99], *HEADER, *CLEAN[99:]],
    "totals": [*CLEAN, ["Total", "1", "2", "3"], ["End of report"]],
    "last line cut off": [*CLEAN, ["2400.0", "1210.5", "3"]],
    "comments": table(("time", "r", "u", "y", "Note"), extra=[['"a; b,\nc"', "one, two", ""] * 80]),
    "decimal commas": text(table(number=comma, time=map(comma, STEP * np.arange(ROWS))), ";"),
    "quoted decimal commas": quoted(table(number=comma)),
    "thousands commas": quoted(table(number="{:,.2f}".format)),
    "thousands points": text(table(number=lambda v: f"{v:_.2f}".replace(".", ",").replace("_", ".")), ";"),
    "thousands spaces": text(table(number=lambda v: comma(f"{v:_.2f}").replace("_", "\xa0")), ";").encode("cp1252"),
    "thousands apostrophes": table(number=lambda v: f"{v:_.2f}".replace("_", "'")),
    "exponents": table(number="{:.8E}".format),
    "typographic minus": table(number=lambda v: str(v).replace("-", "\N{MINUS SIGN}")),
    "accountant's minus": table(number=lambda v: f"({-v})" if v < 0 else str(v)),
    "units in the cells": table(number="{} %".format),
    "two exports with different marks": text(CLEAN[:99] + table(number=comma)[99:], ";"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_gives_the_clean_signals(tmp_path, spelling):
    assert_clean(read(tmp_path, SPELLINGS[spelling]))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Température"), ("cp1251", "Температура"), ("gbk", "温度"), ("cp932", "温度計"), ("cp1250", "Průtok")],
)
def test_configured_name_is_found_in_a_legacy_code_page(tmp_path, encoding, name):
    content = text(table(("time", "SP", "OP", name))).encode(encoding)
    assert_clean(read(tmp_path, content, columns={"y": name}))


@pytest.mark.parametrize(
    "cell", ["Bad", "I/O Timeout", "", "#N/A", "NaN", "inf", "1e999", "1.2k", "about 5", "1.#QNAN"]
)
def test_unreadable_cell_is_missing_and_spoils_nothing_else(tmp_path, cell):
    rows = table()
    rows[51][3] = cell
    data = read(tmp_path, rows).data
    np.testing.assert_array_equal(data.y, np.where(np.arange(ROWS) == 50, np.nan, Y))
    np.testing.assert_array_equal(data.u, U)


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), ("192", "24"), ("0", "2147483648"), ("OK", "Uncertain")])
def test_quality_column_masks_its_own_signal(tmp_path, good, bad):
    quality = [bad if row == 50 else good for row in range(ROWS)]
    log = read(tmp_path, table(("time", "T1.SP", "T1.OP", "T1.PV", "T1.PV.Quality"), extra=[quality]))
    assert np.flatnonzero(np.isnan(log.data.y)).tolist() == [50]
    np.testing.assert_array_equal(log.data.u, U)
    assert "T1.PV has 1 bad value, from line 52" in log.notes[2]


def test_three_decimals_throughout_are_decimals(tmp_path):
    content = "t;r;u;y\n0;60;45,123;60,001\n1;60;45,456;59,998\n"
    assert read(tmp_path, content).data.y.tolist() == [60.001, 59.998]


@pytest.mark.parametrize("mark", ".,")
def test_thousands_or_decimals_need_the_decimal_key(tmp_path, mark):
    content = "t;r;u;y\n0;1#200;45;1#234\n1;1#200;46;987\n".replace("#", mark)
    with pytest.raises(InputError, match=r'line 2: "1.234" in column y could hold decimals or thousands.*decimal = '):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=mark).data.y[0] == 1.234
    assert read(tmp_path, content, decimal=".,".replace(mark, "")).data.y[0] == 1234


def test_another_column_settles_the_decimal_mark(tmp_path):
    assert read(tmp_path, "t;r;u;y\n0;1.200;45,5;1.234\n1;1.200;46;987\n").data.y.tolist() == [1234, 987]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows under the header"),
        (BODY, "line 1 holds no column names"),
        (table(number=comma), "line 2 has 7 cells but the header has 4"),
        (table(number=lambda _: "Bad"), "holds no numbers"),
        (table(number=lambda v: f"{v}.1.1"), "line 7.*is not a number"),
        ([*CLEAN[:5], ['"40', "1", "2", "3"], *CLEAN[6:]], "line 6: a cell does not end"),
        (b"\xd0\xcf\x11\xe0" + bytes(500), "old or encrypted Excel"),
        (b"PK\x03\x04" + bytes(500), "no readable workbook"),
        (b"\x1f\x8b\x08" + bytes(500), "compressed"),
        (b"0\n" * (MAX_ROWS + 1000), "limit of 3,000,000 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal_names_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"log\.csv: .*{cause}"):
        read(tmp_path, content)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_unreadable_path_is_bad_input(tmp_path, name):
    with pytest.raises(InputError, match="cannot read the file"):
        read_log(tmp_path / name, LogOptions())


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Exported by the historian"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


MOMENTS = [START + timedelta(seconds=STEP * row) for row in range(ROWS)]
TIME_CELLS = {
    "date and time": [[moment] for moment in MOMENTS],
    "two columns": [[moment.date(), moment.time()] for moment in MOMENTS],
    "durations": [[moment - START] for moment in MOMENTS],
    "text": [[stamp] for stamp in stamps("%d.%m.%Y %H:%M:%S")],
}


@pytest.mark.parametrize("kind", TIME_CELLS)
def test_workbook_with_typed_cells(tmp_path, kind):
    times = TIME_CELLS[kind]
    header = [*["Date", "Time"][-len(times[0]) :], "SP", "OP", "PV", "Auto"]
    rows = [[*time, r, u, y, bool(auto)] for time, r, u, y, auto in zip(times, R, U, Y, AUTO, strict=True)]
    log = read(tmp_path, workbook(Data=[["Title"], [], header, *rows]))
    assert_clean(log)
    np.testing.assert_array_equal(log.data.auto, AUTO)


def test_of_several_sheets_the_one_named_like_the_loop_is_read(tmp_path):
    content = workbook(FIC102=CLEAN[:50], TIC101=CLEAN)
    assert_clean(read(tmp_path, content, loop="TIC101"))
    with pytest.raises(InputError, match=r"several sheets hold a log \(FIC102, TIC101\)"):
        read(tmp_path, content, loop="other")


def test_damaged_worksheet_is_bad_input(tmp_path):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(Data=CLEAN))) as whole, zipfile.ZipFile(buffer, "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, whole.read(name)[: -200 if name.endswith("sheet2.xml") else None])
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, buffer.getvalue())


CELLS = st.sampled_from(
    [
        *("", "0", "1", "2", "-1.5", "1,5", "1,234", "1e308", "-1e308", "1e-320", "nan", "Bad", "AUTO", '"', "\0"),
        *("SP", "OP", "PV", "12:00", "12:00:01", "01/02/2024", "2024-01-31 10:00:00", "3 Feb 24 1:00", "45000.001"),
    ]
)
HEADERS = st.sampled_from(["time,r,u,y", "r,u,y", "Date,Time,SP,OP,PV,Mode", "Tag,Time,Value", "t,SP,t,OP,t,PV", ""])


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(HEADERS, st.lists(st.lists(CELLS, min_size=3, max_size=6), max_size=8), st.sampled_from([None, 1.0]))
def test_no_table_ends_in_anything_but_signals_or_a_message(tmp_path_factory, header, rows, sample_time):
    try:
        log = read(tmp_path_factory.getbasetemp(), text([header.split(","), *rows], ";"), sample_time=sample_time)
    except InputError as error:
        assert "log.csv" in str(error)
    else:
        assert 0 < log.sample_time < np.inf
        assert not np.isinf([log.data.r, log.data.u, log.data.y]).any()
