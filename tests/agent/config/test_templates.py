"""Defaults, templates and the loop table: what a short loop means, and where each mistake is pointed out."""

import csv
import io

import openpyxl
import pytest

from vrft_agent.agent.config import load_config
from vrft_agent.agent.config.entries import add_to_table
from vrft_agent.errors import InputError

SHARED = """
[plcs.line1]
url = "opc.tcp://127.0.0.1:4840"

[defaults]
plc = "line1"
sample_time = 1.0
limits = { max_change = 2.0 }

[templates.pid]
controller = { form = "rockwell-pide-dependent", pv_span = [0, 100] }
limits = { max_sensitivity = 1.4 }
tags.r = "ns=2;s={block}.SP"
tags.u = "ns=2;s={block}.OP"
tags.y = { node = "ns=2;s={block}.PV", scale = 0.1 }
tags.auto = "ns=2;s=Modes.{name}"
tags.kp = "ns=2;s={block}.Kp"
tags.ti = "ns=2;s={block}.Ti"
"""
TABLE = '[loop_table]\nfile = "loops.csv"\nignore_columns = ["Remarks"]\n'
HEADER = ["name", "template", "description", "importance", "sample_time", "controller.pv_span", "write_back", "Remarks"]
ROWS = [["FIC1", "pid", "Süd; feed, 2", "high", 0.5, "-20..250", True, "x"], [102, "pid", *[None] * 6]]
SAME_IN_TOML = """
[loops]
102 = { template = "pid" }
[loops.FIC1]
template = "pid"
description = "Süd; feed, 2"
importance = 2
sample_time = 0.5
controller.pv_span = [-20, 250]
write_back = true
"""


@pytest.fixture
def load(tmp_path):
    def load(text, table=None, shared=SHARED):
        (tmp_path / "site.toml").write_text(shared + text, encoding="utf-8")
        if table is not None:
            (tmp_path / "loops.csv").write_bytes(table.encode() if isinstance(table, str) else table)
        return load_config(tmp_path / "site.toml")

    return load


def one(load, keys=""):
    return load(f'[loops.A]\ntemplate = "pid"\n{keys}').loops["A"]


def test_own_keys_lie_over_the_template_and_that_over_the_defaults(load):
    loop = one(load, 'sample_time = 2\nblock = "Unit.B"\nlimits.max_noise_gain = 3\ntags.r.scale = 0.5')
    assert (loop.plc, loop.sample_time, loop.form.time_unit) == ("line1", 2, "min")
    assert loop.limits.model_dump(exclude_none=True) == {"max_sensitivity": 1.4, "max_change": 2.0, "max_noise_gain": 3}
    assert (loop.tags.r.node, loop.tags.r.scale, loop.tags.auto.node) == ("ns=2;s=Unit.B.SP", 0.5, "ns=2;s=Modes.A")


@pytest.mark.parametrize("tag", ['"ns=2;s=Other"', '{ node = "ns=2;s=Other" }'])
def test_another_node_inherits_no_scale(load, tag):
    assert one(load, f"tags.y = {tag}").tags.y.scale is None


def test_another_form_inherits_nothing_and_false_takes_a_key_away(load):
    loop = one(load, 'controller.form = "series"\ntags.auto = false')
    assert (loop.controller.pv_span, loop.tags.auto) == (None, None)


def test_braces_mean_nothing_in_a_file_without_templates(load):
    text = '[loops.A]\ncontroller = "from-data"\ntags = { r = "s={name}", u = "s={x}", y = "s=y" }'
    assert load(text, shared="").loops["A"].tags.r.node == "s={name}"


def test_a_disabled_loop_is_not_collected(load):
    config = load('[loops]\nA = { template = "pid" }\nB = { template = "pid", enabled = false }')
    assert list(config.live_loops()) == ["A"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sample_time = 1.0", "sample_time = -1", r"defaults\.sample_time: must be greater than 0\. \(For loop A"),
        ("scale = 0.1", "scale = 0", r"templates\.pid\.tags\.y\.scale: must be above zero"),
        (
            "[loops]",
            "[templates.unused]\ntags.yy = 1\n[loops]",
            r"templates\.unused\.tags\.yy: .* nearest valid one is y\.",
        ),
        ("{name}", "{nmae}", r"templates\.pid\.tags\.auto: holds \{nmae\}"),
        ('A = { template = "pid"', 'A = { template = "pdi"', r"loops\.A\.template: .* the nearest is pid"),
        ("{block}", "X", r"loops\.B: has the same u and y as A"),
        ("[defaults]", '[defaults]\ntemplate = "x"', r"defaults\.template: there is no template x"),
    ],
)
def test_a_mistake_is_named_where_it_stands(load, old, new, message):
    text = SHARED + '[loops]\nA = { template = "pid" }\nB = { template = "pid" }'
    with pytest.raises(InputError, match=message):
        load(text.replace(old, new), shared="")


def saved(rows, delimiter=",", encoding="utf-8", **words):
    text = io.StringIO()
    cells = [[words.get(str(cell), cell) for cell in row] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows(cells)
    return text.getvalue().encode(encoding)


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Loops")
    for row in [["Loop list"], [], [None, *HEADER], *([None, *row] for row in ROWS)]:
        sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "table",
    [
        saved([HEADER, *ROWS]),
        saved([HEADER, *ROWS, [""] * 8], ";", "cp1252", **{"0.5": "0,5", "True": "WAHR", "-20..250": "'-20; 250"}),
        saved([HEADER, *ROWS], "\t", "utf-16", **{"0.5": "500 ms", "True": "yes", "-20..250": "[-20, 250]"}),
        saved([["Name", "Jo Smith"], [], HEADER, ["# spare"], *ROWS], encoding="utf-8-sig", sample_time=" Sample Time"),
        workbook(),
    ],
    ids=["plain", "german", "unicode-text", "titled", "xlsx"],
)
def test_a_table_means_what_the_same_keys_do_in_toml(load, table):
    assert load(TABLE, table).loops == load(SAME_IN_TOML).loops


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,template,sampletime\nA,pid,1", r'line 1: column "sampletime": .* nearest valid one is sample_time'),
        ("name,template,pv_span\nA,pid,1", r"line 1: .* list it in ignore_columns"),
        ("name,template,sample_time\nA,pid,1\nB,pid,fast", r"loops\.csv: line 3: B\.sample_time: must be a number"),
        ("name;template;batch_samples\nA;pid;3.000", r'line 2: "3.000" in column batch_samples could hold decimals or'),
        ("name,template,sample_time\nA,pid,0,5", r'line 2: "5" is in column 4, which has no heading'),
        ("name,template\nA,pid\nA,pid", r"line 3: A is also on line 2"),
        ("name,template\n,pid", r"line 2: the row has no name"),
        ("name,template,area\nA,pid,#REF!", r"line 2: .* a formula's error"),
        ("name,template\nA,pid\nTotal,", r'line 3: "Total" is no name for a loop'),
        ("A,pid", r"no row has a column called name"),
        ("name,template\nZ,pid", r"loops\.Z: is also on line 2"),
    ],
)
def test_a_mistake_in_the_table_names_its_line(load, table, message):
    with pytest.raises(InputError, match=message):
        load(TABLE + '[loops.Z]\ntemplate = "pid"', table)


def test_the_digest_follows_values_and_not_comments(load):
    first = load(TABLE, "name,template\nA,pid").digest
    assert load(f"# a remark\n{TABLE}", "name;template\r\nA;pid\r\n").digest == first
    assert load(TABLE, "name,template\nB,pid").digest != first


def test_added_rows_leave_the_others_as_they_were_and_hold_no_formula(load):
    before = load(TABLE, saved([["Loop list"], HEADER, *ROWS], ";", "cp1252"))
    add_to_table(before.loop_table, {"NEW": {"template": "pid", "block": 'A"."B', "description": "=1+1"}})
    after = load(TABLE).loops
    assert (after["NEW"].description, after.pop("NEW").tags.u.node) == ("=1+1", 'ns=2;s=A"."B.OP')
    assert after == before.loops
    assert ";'=1+1;" in before.loop_table.file.read_text(encoding="utf-8-sig")
