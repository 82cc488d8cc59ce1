"""Marks the rows of a batch that fell into a partner's test. Importing this loads numpy."""

import math
from dataclasses import replace

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.models import Batch, Experiment
from vrft_agent.tuning.terms.data import LoopData

# The answer to a test goes on for this share of the time that it ran: about two of its longer holds.
WAKE = 0.3


def with_upsets(session: Session, config: Config, batch: Batch, rows: LoopData) -> LoopData:
    """By the times of the tests, since one batch may hold too little of a test to show it.

    An outer loop's test is left in: it moves this loop's own setpoint, and shows its valve well.
    """
    if not len(rows):
        return rows
    times = batch.started_at + batch.first_drift + batch.sample_time * np.arange(len(rows))
    ended = Experiment.changed_at + WAKE * (Experiment.changed_at - Experiment.started_at)
    near = (Experiment.started_at <= times[-1]) & ((Experiment.state == "running") | (ended >= times[0]))
    upset = np.zeros(len(rows), bool)
    for name, start, end, state in session.execute(
        select(Experiment.loop, Experiment.started_at, ended, Experiment.state).where(near)
    ):
        if (tested := live_loop(config, name)) and partners_now(session, tested).get(batch.loop, "inner") != "inner":
            upset |= (times >= start) & (times <= (math.inf if state == "running" else end))
    return replace(rows, upset=upset.astype(float)) if upset.any() else rows
