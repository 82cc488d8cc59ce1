"""What `doctor` says of a live sample, with no server."""

from tests.connectors.test_opcua_stream import TS, changes, collect
from vrft_agent.agent.doctor.signals import MIN_ROWS, _rate
from vrft_agent.connectors.opcua.events import Sampling


def test_a_block_that_runs_every_second_tick_is_noticed_in_a_short_sample():
    truth = [(1.0, k // 2 + 0.5, k // 2 + 0.25) for k in range(100)]
    rows = collect(changes([k * TS for k in range(100)], truth)).rows()[: MIN_ROWS + 4]
    assert "moved in only" in _rate(TS, Sampling(TS / 4, TS, polled=False), rows).message
