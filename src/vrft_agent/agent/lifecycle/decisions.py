"""What a person can decide. Each `check_` function is asked before the prompt, and again under the write lock."""

from collections.abc import Collection

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.accounts import may_decide
from vrft_agent.agent.lifecycle.audit import move
from vrft_agent.agent.lifecycle.gain_comparison import keyed_as
from vrft_agent.agent.lifecycle.sets import has_begun, is_being_written
from vrft_agent.agent.lifecycle.tunings import start_tuning
from vrft_agent.agent.lifecycle.turns import held_up
from vrft_agent.agent.lifecycle.validity import may_still_be_keyed_in, outdated_proposal, state_at
from vrft_agent.agent.loops.live import LiveLoop, as_stored, describe, live_loop
from vrft_agent.errors import InputError, VrftError
from vrft_agent.storage.models import OPEN_STATES, Proposal, ProposalState
from vrft_agent.tuning.terms.controller import Pid


class DecisionError(VrftError):
    """The decision cannot be taken as things stand. Nothing was changed."""


def check_approval(
    session: Session, now: float, config: Config, account: str, proposal: Proposal, *, by_hand: Collection[str] = ()
) -> dict[str, LiveLoop]:
    """The loops of its set, in their order."""
    require_authority(config, account)
    _require_state(session, now, proposal, "approved", "pending")
    loops = {member.loop: _check_member(session, config, member) for member in proposal.members}
    # The agent waits its turn, but it cannot make a person wait.
    for loop in () if agent_writes(loops.values(), by_hand) else loops.values():
        if other := held_up(session, now, config, loop, testing=False):
            raise DecisionError(f"Proposal {proposal.id} cannot be approved yet; it has to wait for {other}.")
    return loops


def agent_writes(loops: Collection[LiveLoop], by_hand: Collection[str]) -> bool:
    """A stage between a write and a person's keying could last for hours, so a set is written whole or not at all."""
    return not by_hand and all(loop.config.write_back for loop in loops)


def _check_member(session: Session, config: Config, proposal: Proposal) -> LiveLoop:
    loop = _require_loop(config, proposal)
    if reason := outdated_proposal(session, loop, proposal):
        raise DecisionError(
            f"Proposal {proposal.id} cannot be approved. {reason} The daemon proposes afresh from new data; "
            "run `vrft-agent reload` if the configuration was edited."
        )
    if problem := unfit_gains(loop, proposal):
        raise DecisionError(f"Proposal {proposal.id} cannot be approved: {problem}. Reject it, or edit {config.path}.")
    return loop


def approve(
    session: Session, now: float, config: Config, account: str, proposal: Proposal, *, by_hand: Collection[str] = ()
) -> None:
    """It covers the whole set. The approver was told to key the loops `by_hand` in manual, because of their bump."""
    loops = check_approval(session, now, config, account, proposal, by_hand=by_hand)
    for member in proposal.members:
        member.approved_by, member.approved_at, member.by_hand = account, now, member.loop in by_hand
        member.write_back = agent_writes(loops.values(), by_hand)
        if member.write_back:
            member.expires_at = min(member.expires_at, now + config.approval.write_within)
        how = "for the agent to write" if member.write_back else "to be keyed in"
        note = f"Approved {describe(loops[member.loop].config, member.controller)}, {how}."
        move(session, now, account, member, "approved", note)


def reject(session: Session, now: float, config: Config, account: str, proposal: Proposal, reason: str) -> None:
    """Turn down a proposal, or take back an approval whose write has not begun."""
    require_authority(config, account)
    _require_state(session, now, proposal, "rejected", *OPEN_STATES)
    if is_being_written(session, proposal):
        raise DecisionError(f"Proposal {proposal.id} is being written; once it is applied, use `vrft-agent rollback`.")
    if has_begun(proposal):
        first = next(member.loop for member in proposal.members if member.applied_id)
        raise DecisionError(f"Part of the set is in already; `vrft-agent rollback {first}` takes all of it back.")
    move(session, now, account, proposal, "rejected", reason)


def check_report(session: Session, now: float, config: Config, account: str, proposal: Proposal) -> LiveLoop:
    require_authority(config, account)
    _require_state(session, now, proposal, "reported as applied", "approved")
    loop = _require_loop(config, proposal)
    if loop.has_gain_tags:
        raise DecisionError(f"{loop.name} has gain tags, so the daemon sees new gains by itself; just key them in.")
    if not may_still_be_keyed_in(loop, proposal) and (reason := outdated_proposal(session, loop, proposal)):
        raise DecisionError(f"{reason} Put the running gains under controller in {config.path}, and reload it.")
    return loop


def report_applied(
    session: Session, now: float, config: Config, account: str, proposal: Proposal, own: Pid | None = None
) -> None:
    """Take a person's word that a loop without gain tags now runs the approved gains, or their `own`."""
    loop = check_report(session, now, config, account, proposal)
    controller = as_stored(loop.to_json(loop.config.form.structured(own))) if own else proposal.controller
    if own and keyed_as(loop.config.form, controller, proposal.previous.controller):
        raise DecisionError(f"Those are the old gains; to keep them, run `vrft-agent reject {proposal.id}`.")
    start_tuning(session, now, account, loop, controller, {})


def unfit_gains(loop: LiveLoop, proposal: Proposal) -> str | None:
    """Why the proposed gains may not go onto this loop's faceplate, if they may not."""
    if "kp" not in proposal.controller and not loop.has_gain_tags:
        return None
    try:
        return loop.config.out_of_bounds(loop.faceplate_values(proposal.controller))
    except InputError as error:
        return str(error).rstrip(".")


def require_authority(config: Config, account: str) -> None:
    if not may_decide(config, account):
        raise DecisionError(f"The account {account} may not decide; approval.approvers in {config.path} says who may.")


def _require_state(session: Session, now: float, proposal: Proposal, verb: str, *states: ProposalState) -> None:
    state = state_at(session, now, proposal)
    if state not in states:
        why = f" {proposal.note}" if state == proposal.state != "pending" else ""
        raise DecisionError(f"Proposal {proposal.id} is {state.replace('_', ' ')}, so it cannot be {verb} now.{why}")


def _require_loop(config: Config, proposal: Proposal) -> LiveLoop:
    loop = live_loop(config, proposal.loop)
    if loop is None:
        raise DecisionError(f"{config.path} does not collect a loop {proposal.loop}; use the daemon's configuration.")
    return loop
