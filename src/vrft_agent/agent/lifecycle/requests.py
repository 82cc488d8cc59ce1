"""Gains that a person asks for. They become a proposal like any other."""

import math
from collections.abc import Sequence

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.audit import move
from vrft_agent.agent.lifecycle.decisions import DecisionError, require_authority
from vrft_agent.agent.lifecycle.designs import add_design
from vrft_agent.agent.lifecycle.experiments.states import displaced_tests
from vrft_agent.agent.lifecycle.offers import offer
from vrft_agent.agent.lifecycle.redesign import close, ended_at
from vrft_agent.agent.lifecycle.validity import expire, outdated, state_at
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.errors import InputError
from vrft_agent.storage.models import OPEN_STATES, Batch, Proposal
from vrft_agent.storage.queries import newest, unfinished_writes
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Verdict
from vrft_agent.tuning.terms.wording import duration_text


def check_request(session: Session, now: float, config: Config, account: str, loop: LiveLoop) -> Proposal | None:
    """The pending proposal that a new one would replace, if there is one."""
    require_authority(config, account)
    if loop.config.monitor_only:
        raise DecisionError(f"{loop.name} is only monitored; take `monitor_only` off in {config.path} to tune it.")
    if loop.name in unfinished_writes(session):
        raise DecisionError(f"A write to {loop.name} is under way; try again once `vrft-agent status` shows its end.")
    if watched := newest(session, Proposal, loop.name, Proposal.state == "applied"):
        raise DecisionError(f"Proposal {watched.id} is still on trial; wait for its watch to end, or roll it back.")
    if any(test.loop == loop.name for test in displaced_tests(session)):
        raise DecisionError(f"A test is moving the setpoint of {loop.name}; wait for its end, or stop it.")
    standing = newest(session, Proposal, loop.name, Proposal.state.in_(OPEN_STATES))
    if standing and state_at(session, now, standing) == "approved":
        raise DecisionError(
            f"Proposal {standing.id} is approved already; `vrft-agent reject {standing.id}` takes it back."
        )
    return standing if standing and state_at(session, now, standing) == "pending" else None


def settle_data(config: Config, now: float, batch: Batch) -> None:
    """Make the loop's latest batch fit to rest a proposal on. Data expire as a proposal does."""
    if now - ended_at(batch) > config.approval.expires_after:
        age = duration_text(now - ended_at(batch))
        raise DecisionError(f"The last data of {batch.loop} are {age} old; let the daemon collect new ones.")
    close(batch, now, "requested")


def require_fit(loop: LiveLoop, pid: Pid, running: Controller | None) -> None:
    """Raises if the gains may not go onto the loop's faceplate, or could not be written whole."""
    config = loop.config
    if isinstance(running, Pid) and running.kp * pid.kp < 0:
        raise DecisionError(f"kp has the other sign than the running {running.kp:.4g}, which reverses the action.")
    try:
        gains = config.form.from_pid(pid)
    except InputError as error:
        raise DecisionError(f"These gains do not fit {loop.name}: {error}") from None
    if problem := config.out_of_bounds(gains):
        raise DecisionError(f"These gains cannot be proposed: {problem}. Choose others, or edit the bounds.")
    if pid.td and not config.has_derivative:
        raise DecisionError(f"{loop.name} has no derivative filter; give controller.filter_time, or leave td out.")
    fixed = {key: config.configured_gains.get(key, 0.0) for key in gains.keys() - config.gain_tags.keys()}
    for key, value in fixed.items() if loop.has_gain_tags else ():
        if not math.isclose(gains[key], value, rel_tol=1e-6):
            raise DecisionError(
                f"{loop.name} has no tag for {key}, so the agent cannot follow a change of it; add one."
            )


def request(
    session: Session,
    now: float,
    config: Config,
    account: str,
    loop: LiveLoop,
    pool: Sequence[int],
    settings: Settings,
    verdict: Verdict,
) -> Proposal:
    """`verdict` is the appraisal of the gains on the batches of the `pool`, whose last was taken under today's."""
    assert isinstance(verdict.controller, Pid) and verdict.certificate and verdict.certificate.certified
    expire(session, now)
    standing = check_request(session, now, config, account, loop)
    require_fit(loop, verdict.controller, verdict.running)
    design = add_design(session, now, pool, loop.stored_settings(settings), verdict)
    design.asked_by = account
    design.message = " ".join(r.message for r in verdict.reasons if r.code in ("requested", "breaks_limit"))
    if reason := outdated(session, loop, design):
        raise DecisionError(f"{reason} Try again once the daemon has collected the loop as it is now.")
    if standing:
        move(session, now, account, standing, "superseded", f"{account} asked for other gains.")
    return offer(session, now, config, account, loop, design)
