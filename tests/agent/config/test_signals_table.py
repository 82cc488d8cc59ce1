import pytest

from tests.support.node_plc import PlcLoop
from tests.support.site import Site
from vrft_agent.agent.loops.signals import live_signals
from vrft_agent.errors import InputError

LOOP = PlcLoop()
FEED = "nsu=urn:plc;s=Feed"


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("TIC101", {}, "signals.TIC101: is also the name of a loop; rename"),
        (" ", {}, "signals: holds a table with a blank name"),
        ("FI100", {"plc": "line2"}, "signals.FI100.plc: there is no PLC line2; the nearest is line1"),
        ("FI100", {"tag": "Feed"}, "signals.FI100.tag: must be a node id"),
        ("FI100", {"tag": {"node": FEED, "resolution": 1}}, "signals.FI100.tag.resolution: is only for"),
        ("FI100", {"tag": LOOP.node("Kp")}, "loops.TIC101.tags.kp: would be written, but is also signals.FI100.tag"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, name, keys, words):
    with pytest.raises(InputError, match=words):
        Site(tmp_path).add(write_back=True).add_signal(name, **{"tag": FEED} | keys)


def test_the_daemon_refuses_a_load_that_it_does_not_collect(tmp_path):
    site = Site(tmp_path).add(PlcLoop("FIC200"), enabled=False).add_signal("FI100", FEED)
    assert site.add(loads=["FI100", "FIC200.SP"]).config.live_loops()
    refusal = site.add(loads=["FI10"]).run("run")
    assert refusal.code == 2
    assert "loops.TIC101.loads: no signal or collected loop is named FI10; the nearest is FI100" in refusal.err


def test_a_signal_is_sampled_as_fast_as_any_loop_that_may_use_it(tmp_path):
    site = Site(tmp_path).add(sample_time=5, area="A").add(PlcLoop("FAST"), sample_time=0.5, loads=["LISTED"])
    for name, keys in {"ANY": {}, "LISTED": {"area": "A"}, "UNUSED": {"area": "B"}, "OWN": {"sample_time": 9}}.items():
        site.add_signal(name, FEED, **keys)
    times = {name: signal.sample_time for name, signal in live_signals(site.config).items()}
    assert times == {"ANY": 5, "LISTED": 0.5, "UNUSED": 1, "OWN": 9}
