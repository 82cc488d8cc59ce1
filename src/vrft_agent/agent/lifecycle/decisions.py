"""What a person can decide. Each `check_` function is asked before the prompt, and again under the write lock."""

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.accounts import may_decide
from vrft_agent.agent.lifecycle.audit import move
from vrft_agent.agent.lifecycle.gain_comparison import keyed_as
from vrft_agent.agent.lifecycle.tunings import start_tuning
from vrft_agent.agent.lifecycle.turns import held_up
from vrft_agent.agent.lifecycle.validity import may_still_be_keyed_in, outdated, state_at
from vrft_agent.agent.loops.live import LiveLoop, as_stored, describe, live_loop
from vrft_agent.errors import InputError, VrftError
from vrft_agent.storage.models import OPEN_STATES, Proposal, ProposalState
from vrft_agent.storage.queries import unfinished_writes
from vrft_agent.tuning.terms.controller import Pid


class DecisionError(VrftError):
    """The decision cannot be taken as things stand. Nothing was changed."""


def check_approval(
    session: Session, now: float, config: Config, account: str, proposal: Proposal, *, by_hand: bool = False
) -> LiveLoop:
    require_authority(config, account)
    _require_state(session, now, proposal, "approved", "pending")
    loop = _require_loop(config, proposal)
    if reason := outdated(session, loop, proposal.design):
        raise DecisionError(
            f"Proposal {proposal.id} cannot be approved. {reason} The daemon proposes afresh from new data; "
            "run `vrft-agent reload` if the configuration was edited."
        )
    if problem := unfit_gains(loop, proposal):
        raise DecisionError(f"Proposal {proposal.id} cannot be approved: {problem}. Reject it, or edit {config.path}.")
    # The agent waits its turn, but it cannot make a person wait.
    if (by_hand or not loop.config.write_back) and (other := held_up(session, now, config, loop, testing=False)):
        raise DecisionError(f"Proposal {proposal.id} cannot be approved yet; it has to wait for {other}.")
    return loop


def approve(
    session: Session, now: float, config: Config, account: str, proposal: Proposal, *, by_hand: bool = False
) -> None:
    """With `by_hand`, the approver was told to key the gains in, in manual, because of their bump."""
    loop = check_approval(session, now, config, account, proposal, by_hand=by_hand)
    proposal.approved_by, proposal.approved_at, proposal.by_hand = account, now, by_hand
    proposal.write_back = loop.writes(proposal)
    if proposal.write_back:
        proposal.expires_at = min(proposal.expires_at, now + config.approval.write_within)
    how = "for the agent to write" if proposal.write_back else "to be keyed in"
    note = f"Approved {describe(loop.config, proposal.controller)}, {how}."
    move(session, now, account, proposal, "approved", note)


def reject(session: Session, now: float, config: Config, account: str, proposal: Proposal, reason: str) -> None:
    """Turn down a proposal, or take back an approval whose write has not begun."""
    require_authority(config, account)
    _require_state(session, now, proposal, "rejected", *OPEN_STATES)
    write = unfinished_writes(session).get(proposal.loop)
    if write and write.proposal_id == proposal.id:
        raise DecisionError(f"Proposal {proposal.id} is being written; once it is applied, use `vrft-agent rollback`.")
    move(session, now, account, proposal, "rejected", reason)


def check_report(session: Session, now: float, config: Config, account: str, proposal: Proposal) -> LiveLoop:
    require_authority(config, account)
    _require_state(session, now, proposal, "reported as applied", "approved")
    loop = _require_loop(config, proposal)
    if loop.has_gain_tags:
        raise DecisionError(f"{loop.name} has gain tags, so the daemon sees new gains by itself; just key them in.")
    if not may_still_be_keyed_in(loop, proposal) and (reason := outdated(session, loop, proposal.design)):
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
