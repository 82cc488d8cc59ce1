"""Real verdicts of each sort, on a simulated heater."""

from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import plants
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.tuning.design import design
from vrft_agent.tuning.health.measure import measure_health
from vrft_agent.tuning.interaction.findings import together_note
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.load import Feedforward, Load, LoadStep
from vrft_agent.tuning.terms.partner import Partner
from vrft_agent.tuning.terms.settings import Settings

ROWS = 3000
PLANT = plants.sample([1.5], [40, 1], [8, 1], delay=5)
POOR = Pid(0.8, 16.0)
MANUAL, LOST = slice(1500, 1650), slice(2400, 2460)


@cache
def designed(case):
    """The subject and the data for "propose", "keep", "refuse" or "mismatch"."""
    rng = np.random.default_rng(1)
    pid = plants.best_pi(PLANT, POOR, reach=10) if case == "keep" else POOR
    r = np.zeros(ROWS) if case == "refuse" else 2 * plants.setpoint_steps(rng, ROWS)
    auto = np.ones(ROWS)
    auto[MANUAL] = 0
    run = plants.run_loop(PLANT, pid, r, plants.disturbance(rng, ROWS, white=0.1, drift=0.15), auto=auto)
    data = LoopData(r=run.r + 60, u=run.u + 45, y=run.y + 60, auto=auto)
    data.y[LOST] = np.nan
    stated = replace(pid, ti=60 * pid.ti) if case == "mismatch" else pid
    with threadpool_limits(1):
        verdict = design(data, Settings(sample_time=1.0, controller=stated, output_limits=(0, 100)))
    health = measure_health(data, 1.0, (0, 100), verdict.plant)
    return Subject(
        loop="TIC101", verdict=verdict, facts=(("Data", "50 min of a simulated heater"),), health=health
    ), data


def with_partners(verdict):
    """As if the loop had a partner of each kind, and its gains went with those of the inner one."""
    partners = (
        Partner("FIC102", "inner", False, 1.1, 1.45, 0.4),
        Partner("PIC103", "peer", True, 1.5, 1.52, 1.03, 0.8),
        Partner("LIC100", "outer", False),
        Partner("AIC104", "downstream", True),
    )
    order = ("FIC102", "TIC101")
    reasons = (*verdict.reasons, together_note("TIC101", order))
    return replace(verdict, reasons=reasons, partners=partners, together=order[:1], write_order=order)


def with_loads(verdict, name):
    """As if the design had seen fifty candidates, of which `name` matters most, and two upsets."""
    loads = (
        Load("TI7", True, error_share=0.08),
        Load(name, True, error_share=0.62, feedforward=Feedforward(-1.25, 40, 12, 0, 0.8)),
        Load("TI102", False, "follows_loop"),
        *(Load(f"X{number}", False, "no_effect") for number in range(47)),
    )
    return replace(verdict, loads=loads, load_steps=(LoadStep(600, 2.5), LoadStep(2100, -1.0)))
