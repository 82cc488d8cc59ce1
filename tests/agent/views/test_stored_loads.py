"""The loads that a verdict used are exported, reported and kept with it."""

import csv
import time
from dataclasses import replace

import numpy as np
import pytest

from tests.storage.test_retention import DAY, remove
from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, Site, proposing
from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.views.designs import design_data
from vrft_agent.connectors.opcua.events import Gains
from vrft_agent.storage.models import Design, Proposal
from vrft_agent.storage.samples import ROW
from vrft_agent.tuning.terms.load import Load

THEN = time.time() - 50 * DAY
VALUES = np.random.default_rng(1).normal(size=600)
SIGNALS = ('=FI,"1"', "y", "UNUSED")
USED = (*SIGNALS[:2], "FIC200.SP")


@pytest.fixture
def site(tmp_path):
    """A proposal of long ago, on batch 5. Batches 1 to 3 are the signals', and 4 is the neighbour's."""
    site = Site(tmp_path).add(sample_time=1, controller=OLD).add(PlcLoop("FIC200"), sample_time=1)
    for name in SIGNALS:
        site.add_signal(name, "s=Any")
    site.record(Gains("FIC200", THEN, OLD))
    for name in (*SIGNALS, "FIC200"):
        site.record(*(Tick(name, THEN - 600 + n, ROW.pack(-x, 0, x, 1, 0)) for n, x in enumerate(VALUES)), now=THEN)
    site.clock = type("Past", (), {"now": lambda: THEN})
    site.restart()
    loads = (*(Load(name, used=True) for name in USED), Load("UNUSED", used=False))
    site.seed(designer=lambda *given: replace(proposing()(*given), loads=loads), now=THEN)
    return site


def reported(site):
    with site.writing() as session:
        return design_data(session, site.config, session.get(Design, 1)).loads


def test_an_export_has_the_used_and_the_listed_loads_under_safe_names(site):
    heading, *rows = csv.reader(site.edit("TIC101", loads=["FIC200"]).ok("export", 5).splitlines())
    assert heading == ["time", "r", "u", "y", "FIC200", "FIC200.SP", '\'=FI,"1"', "load y"]
    np.testing.assert_equal(np.array(rows, float)[:, 4:].T, [VALUES, -VALUES, VALUES, VALUES])


def test_a_report_still_finds_the_loads_of_a_renamed_neighbour(site):
    site.tables["loops"]["FIC201"] = site.tables["loops"].pop("FIC200")
    site.edit().restart()
    np.testing.assert_equal(reported(site), dict(zip(USED, (VALUES, VALUES, -VALUES), strict=True)))


def test_the_loads_behind_a_proposal_are_kept_for_as_long_as_its_samples(site):
    def kept_while(state):
        with site.writing() as session:
            session.get(Proposal, 1).state = state
        remove(site, THEN + DAY)
        return [batch["id"] for batch in site.json("batches") if batch["samples"] and batch["loop"] != "FIC200"]

    assert kept_while("rejected") == [1, 2, 5]
    assert kept_while("expired") == []
    assert reported(site) == {}
