"""How much there is to gain on a loop, why, and what a person should do about it."""

from dataclasses import dataclass

from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.views.standings import Standing
from vrft_agent.storage.summaries import WINDOW
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.terms.verdict import Verdict
from vrft_agent.tuning.terms.wording import duration_text

_CURES = {
    "valve": "Have the valve stroked and checked; tuning will not cure it.",
    "in manual": "Ask the operators why it is in manual.",
    "saturated": "Check the setpoint, the valve's size and `output_limits`.",
    "no data": "Check the sensor and the tags: `vrft-agent doctor`.",
    "oscillation": "Put it in manual for a few cycles: if the swing goes on, it comes from elsewhere.",
}
_LOGGED_CURES = {"no data": "Check the sensor, and the historian's record of it."}
# An inner loop passes these on to its outer one.
_OPENED = ("in manual", "saturated")
# These verdicts say more than the health does.
_DECISIVE = ("design_failed", "wrong_pairing", "partner_at_risk")


@dataclass(frozen=True)
class Placing:
    """`priority` is the share of the health that is missing, times the importance. None until the loop is measured."""

    priority: float | None
    cause: str | None
    finding: str
    action: str


def place(loop: LiveLoop, standing: Standing, problem: str | None, latest: float) -> Placing:
    """`problem` is why a running daemon gets no data from it, and `latest` when the site's newest figure ends."""
    summary, weight = standing.summary, loop.config.importance
    if problem:
        return Placing(weight, "no data", problem.rstrip("."), _CURES["no data"])
    if summary is None:
        return Placing(None, None, "not measured yet", "Wait for the first batch.")
    if (silence := latest - summary.until) > WINDOW + loop.config.batch_samples * loop.sample_time:
        return Placing(weight, "no data", f"no batch for {duration_text(silence)}", _CURES["no data"])
    action = _retune(loop, standing) if summary.cause == "tuning" else _CURES.get(summary.cause or "", "")
    action += _inner_hint(loop.config, summary.cause)
    return Placing(weight * (1 - summary.score), summary.cause, summary.finding, action)


def place_logged(config: LoopConfig, verdict: Verdict, health: Health) -> Placing:
    """Of a loop in an export. A fault that no tuning cures comes before any new gains."""
    cure = (_CURES | _LOGGED_CURES).get(health.cause or "", "") + _inner_hint(config, health.cause)
    reason = verdict.reasons[0]
    if verdict.verdict == "propose":
        action = "Take off `monitor_only` before you retune it." if config.monitor_only else _key_in(verdict)
        action = f"{cure} {action}" if cure and health.cause != "oscillation" else action
    elif reason.code in _DECISIVE or not cure:
        action = "Leave it as it is." if reason.code == "already_good" else reason.message
    else:
        action = cure
    return Placing(config.importance * (1 - health.score), health.cause, health.phrase, action)


def look_first(source: str) -> str:
    return f"Look at {source} first: this loop swings in step with it."


def _key_in(verdict: Verdict) -> str:
    if not verdict.together:
        return "Key in the new gains."
    return f"Key in the new gains only as a set, in the order {', '.join(verdict.write_order)}."


def _inner_hint(config: LoopConfig, cause: str | None) -> str:
    return f" The cause may be its inner loop {config.inner}." if config.inner and cause in _OPENED else ""


def _retune(loop: LiveLoop, standing: Standing) -> str:
    proposal, design = standing.proposal, standing.design
    if standing.tuning and standing.tuning.scheduled_at:
        return "Retune its gain schedule in the PLC; `status --loop` says how."
    if loop.config.monitor_only:
        return "Take off `monitor_only` to get a proposal."
    if proposal and standing.state == "applied":
        return f"Wait for the watch on proposal {proposal.id} to end."
    if design is None:
        return "Wait for a verdict on the present gains."
    if proposal and standing.state in ("rejected", "rolled_back") and design.outcome != "keep":
        return f"Proposal {proposal.id} was {standing.state.replace('_', ' ')}: {proposal.note}"
    if design.outcome == "propose":
        return "Wait for the next proposal."
    return design.message
