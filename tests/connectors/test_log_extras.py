"""The columns that a log need not have: feedforward, the gains of each row, and a block's own mode tag."""

import math

import numpy as np
import pytest

from tests.support.exports import AUTO, ROWS, assert_clean, read, table, text
from vrft_agent.agent.cli.log_case import open_log
from vrft_agent.connectors.pid_forms.presets import PRESETS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.controller import Pid

LATE = np.arange(ROWS) >= 100
LOAD = np.arange(ROWS) / 8


def with_columns(columns, tag=""):
    extra = [np.where(LATE, values[1], values[0]) if len(values) == 2 else values for values in columns.values()]
    return table(["t", f"{tag}SP", f"{tag}OP", f"{tag}PV", *columns], extra=extra)


def ends(data):
    return [(data.kp[row], data.ti[row], data.td[row]) for row in (99, 100)]


@pytest.mark.parametrize(
    ("name", "options"),
    [("feedforward", {}), ("Feed Forward [%]", {}), ("T1.FF", {}), ("load", {"columns": {"feedforward": 5}})],
)
def test_feedforward(tmp_path, name, options):
    log = read(tmp_path, with_columns({name: LOAD, "T2.FF": -LOAD}, "T1."), **options)
    assert_clean(log)
    np.testing.assert_array_equal(log.data.feedforward, LOAD)


@pytest.mark.parametrize(
    ("form", "columns", "expected"),
    [
        ("standard", {"kp": (1, 2), "ti": (30, 40)}, [(1, 30, 3), (2, 40, 3)]),
        ("standard", {"Kp": (1, 2), "Ti [min]": (0.5, math.inf), "td_s": (0, 5)}, [(1, 30, 0), (2, math.inf, 5)]),
        ("series", {"kp": (1, 2), "ti": (30, 40), "td": (0, 10)}, [(1, 30, 0), (2.5, 50, 8)]),
        ("rockwell-pide-dependent", {"PGain": (1, 2), "IGain": (0.5, 0)}, [(1, 30, 180), (2, math.inf, 180)]),
        ("rockwell-pid-dependent", {"KP": (1, 2), "KI": (1, 2), "KD": (0, 0)}, [(1, 60, 0), (2, 120, 0)]),
    ],
)
def test_gains_of_each_row_come_in_standard_form(tmp_path, form, columns, expected):
    log = read(tmp_path, with_columns(columns), form=PRESETS[form].form, gains={"kp": 9, "ti": 9, "td": 3})
    assert_clean(log)
    np.testing.assert_allclose(ends(log.data), expected)


def test_gains_logged_when_they_change_are_held(tmp_path):
    rows = [
        [t, tag, value] for t, *values in table()[1:] for tag, value in zip(("SP", "OP", "PV"), values, strict=True)
    ]
    rows += [["-500", "Kp", "1"], ["-500", "Ti", "30"], ["1000", "Kp", "2"]]
    assert ends(read(tmp_path, [["Time", "Tag", "Value"], *rows]).data) == [(1, 30, 0), (2, 30, 0)]


def test_rows_whose_gains_are_no_controller_are_unknown(tmp_path):
    log = read(tmp_path, with_columns({"kp": (0, 2), "ti": (30, 30)}))
    np.testing.assert_array_equal(np.isnan(log.data.ti), ~LATE)
    assert "unknown in 100 rows: kp is 0" in log.notes[-1]


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        ({"Kp": (1, 2), "Ki": (3, 4)}, "Kp, Ki were not read as gains"),
        ({"FF": LOAD, "feedforward": -LOAD}, "feedforward could be any of FF, feedforward"),
        ({"Kp": (1, 2), "T1.Kp": (3, 4), "ti": (5, 6)}, "kp could be any of Kp, T1.Kp"),
        ({"Ti": LOAD}, "Ti were not read as gains"),
        ({"kp": (1, 2)}, "left out: ti is missing"),
        ({"kp": ("", ""), "FF": ("n/a", ""), "TI101": LOAD}, "Read r from SP, u from OP, y from PV."),
    ],
)
def test_columns_that_make_no_controller_do_not_stop_the_log(tmp_path, columns, note):
    log = read(tmp_path, with_columns(columns), loop="T1")
    assert_clean(log)
    assert log.data.kp is log.data.ti is log.data.feedforward is None
    assert note in " ".join(log.notes)


@pytest.mark.parametrize(("name", "on", "off"), [("T1.State", 3, 1), ("T1.ManualEnable", 0, 1), ("T1.MO", 0, 1)])
def test_mode_tag_of_the_block(tmp_path, name, on, off):
    rows = with_columns({name: np.where(AUTO, on, off)}, "T1.")
    np.testing.assert_array_equal(read(tmp_path, rows, form=PRESETS["siemens-pid-compact"].form).data.auto, AUTO)


def opened(folder, rows, keys):
    (folder / "log.csv").write_text(text(rows))
    (folder / "agent.toml").write_text(f"[loops.T1]\n{keys}")
    return open_log(folder / "log.csv", folder / "agent.toml", None)


def test_configuration_reaches_the_reader(tmp_path):
    keys = """
        setpoint = 35
        columns = { time = 1, u = 3, y = 4, ki = 5 }
        controller = { form = "parallel", kp = 2, ki = 6, time_unit = "min" }
    """
    data = opened(tmp_path, with_columns({"x": (4, 6)})[1:], keys).log.data
    assert set(data.r) == {35}
    assert ends(data) == [(2, 30, 0), (2, 20, 0)]


def test_gains_left_to_tags_are_the_last_in_the_log(tmp_path):
    keys = 'tags = { r = "i=1", u = "i=2", y = "i=3", kp = "i=4", ti = "i=5" }\nplc = "a"\nsample_time = 10\n'
    keys += '[plcs.a]\nurl = "opc.tcp://127.0.0.1:4840"\nsecurity = "none"'
    assert opened(tmp_path, with_columns({"kp": (1, 2), "ti": (30, 40)}), keys).settings.controller == Pid(2, 40)


@pytest.mark.parametrize(
    ("key", "cause"), [("y = 0", "counted from 1"), ("y = true", "counted from 1"), ("ki = 5", "no such setting")]
)
def test_bad_columns_key(tmp_path, key, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, table(), f"controller = {{ kp = 1, ti = 9 }}\ncolumns = {{ {key} }}")


@pytest.mark.parametrize(("more", "td"), [("", 0), (", filter_time = 2", 10)])
def test_derivative_time_of_cont_c_counts_only_with_its_filter(tmp_path, more, td):
    rows = with_columns({"GAIN": (1, 2), "TI [ms]": (20000, 20000), "TD [ms]": (10000, 10000)})
    case = opened(tmp_path, rows, f'controller = {{ form = "siemens-cont-c", kp = 2, ti = 20{more} }}')
    assert ends(case.log.data) == [(1, 20, td), (2, 20, td)]
