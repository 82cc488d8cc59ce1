"""The keys for setpoint tests, groups and cascades."""

import pytest

from tests.support.node_plc import PlcLoop
from tests.support.site import Site
from vrft_agent.agent.config import load_config
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.experiment import ExperimentLimits

TEST = {"max_step": 2.0, "max_time": "30 min"}
BIAS_TAGS = {"test_bias": "ns=2;s=Bias", "test_heartbeat": "ns=2;s=Beat"}


def test_the_limits_reach_the_design_unless_the_loop_is_only_monitored(tmp_path):
    site = Site(tmp_path).add(PlcLoop("A"), test=TEST).add(PlcLoop("B"), test=TEST, monitor_only=True)
    limits = [loop.settings(1.0, Pid(kp=1, ti=5)).test for loop in site.config.loops.values()]
    assert limits == [ExperimentLimits(max_step=2.0, max_time=1800.0), None]


@pytest.mark.parametrize(("write", "keys"), [("none", []), ("setpoint", ["r"]), ("bias", list(BIAS_TAGS))])
def test_each_way_writes_only_its_own_tags(tmp_path, write, keys):
    site = Site(tmp_path).add(test=TEST | {"write": write}, tags=BIAS_TAGS)
    assert list(site.config.loops["TIC101"].test_tags) == keys


def test_groups_and_cascades_chain(tmp_path):
    site = Site(tmp_path).add(PlcLoop("A"), group="column").add(PlcLoop("B")).add(PlcLoop("C"), inner="B")
    config = site.add(PlcLoop("D"), group="column", inner="C").add(PlcLoop("E"), group="other").config
    assert [config.partners(name) for name in "ABE"] == [("B", "C", "D"), ("A", "C", "D"), ()]
    assert config.inner_loops("D") == ["C", "B"]


@pytest.mark.parametrize(
    ("first", "second", "complaint"),
    [
        ({}, {"test": TEST | {"write": "bias"}}, "tags.test_bias: is missing"),
        ({}, {"test": TEST | {"y_band": 2.0}}, "must be above max_step"),
        ({}, {"test": TEST | {"max_step": 0}}, "max_step"),
        ({}, {"inner": "AA"}, "the nearest is A"),
        ({}, {"inner": "B"}, "leads back"),
        ({"test": TEST | {"write": "setpoint"}}, {"inner": "A"}, 'must be "bias"'),
        ({}, {"test": TEST | {"write": "setpoint"}, "tags": {"r": PlcLoop("A").node("OP")}}, "would be written"),
        ({"tags": BIAS_TAGS}, {"test": TEST | {"write": "bias"}, "tags": BIAS_TAGS}, "would be written"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, first, second, complaint):
    site = Site(tmp_path).add(PlcLoop("A"), **first)
    with pytest.raises(InputError, match=complaint):
        site.add(PlcLoop("B"), **second)


def guarded(tmp_path, guards, **keys):
    site = Site(tmp_path).add_signal("FI100", "ns=2;s=Flow").add(PlcLoop("PIC"), **keys)
    return site.add(test=TEST | {"guards": guards})


def test_a_guard_is_on_a_signal_or_a_loop(tmp_path):
    loops = guarded(tmp_path, {"FI100": [40, 60], "PIC": [0, 9.5]}).config.live_loops()
    assert loops["TIC101"].test.guards == {"FI100": (40, 60), "PIC": (0, 9.5)}


@pytest.mark.parametrize(
    ("guards", "keys", "complaint"),
    [
        ({"FI10": [40, 60]}, {}, "TIC101.test.guards: no signal or collected loop is named FI10; the nearest is FI100"),
        ({"PIC": [40, 60]}, {"enabled": False}, "PIC is not collected"),
        ({"FI100": [60, 40]}, {}, r"test.guards.FI100: must be \[low, high\]"),
        ({"FI100": 60}, {}, "must be two numbers"),
        (["FI100"], {}, "must be a table"),
    ],
)
def test_a_guard_that_could_not_work_is_refused(tmp_path, guards, keys, complaint):
    with pytest.raises(InputError, match=complaint):
        guarded(tmp_path, guards, **keys).config.live_loops()


def test_guards_come_from_templates_and_the_loop_table(tmp_path):
    (tmp_path / "loops.csv").write_text(
        "name;Test.Guards.FI-100.pv;test.guards.PI7;test.guards\n"
        "A;;;\nB;40,5 .. 60;no;\nC;[1, 2];;{ TI2 = [3, 4] }\nD;;;no\n"
    )
    (path := tmp_path / "site.toml").write_text(
        'loop_table = { file = "loops.csv" }\n[defaults]\ncontroller = "from-data"\n'
        "test = { max_step = 2, max_time = 600, guards = { PI7 = [0, 9] } }\n"
    )
    assert [loop.test.guards for loop in load_config(path).loops.values()] == [
        {"PI7": (0, 9)},
        {"FI-100.pv": (40.5, 60)},
        {"PI7": (0, 9), "FI-100.pv": (1, 2), "TI2": (3, 4)},
        {},
    ]
