"""What `status` says: whether the daemon lives, and what each loop is waiting for."""

from collections.abc import Collection, Iterable

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.partners import partners_of_each
from vrft_agent.agent.lifecycle.reloads import config_notice
from vrft_agent.agent.lifecycle.schedules import SCHEDULED
from vrft_agent.agent.lifecycle.sets import is_whole, order_back, way_in
from vrft_agent.agent.loops.bumps import how_by_hand
from vrft_agent.agent.loops.live import LiveLoop, describe, held, live_loop
from vrft_agent.agent.views.experiments import status_of_test
from vrft_agent.agent.views.listings import timestamp
from vrft_agent.agent.views.ranking import Placing, place
from vrft_agent.agent.views.standings import Standing, standings
from vrft_agent.storage.files import daemon_holds
from vrft_agent.storage.models import Alarm, Heartbeat, Proposal, Summary, Tuning, Write
from vrft_agent.storage.queries import queue_length, standing_alarms

# Seconds without a heartbeat, which comes twice a second, after which the daemon counts as gone.
SILENCE = 10.0

_REMOVED = "The loop is no longer in the configuration."
_ANSWER = "You to answer the alarm."


def daemon_state(session: Session, now: float, config: Config) -> str:
    """One of `running`, `stalled` (alive, but storing nothing), `stopped`, `silent` (killed) and `never_run`."""
    beat = session.get(Heartbeat, 1)
    if beat and beat.running and abs(now - beat.time) < SILENCE:
        return "running"
    if daemon_holds(config.storage.path):
        return "stalled"
    if beat is None:
        return "never_run"
    return "silent" if beat.running else "stopped"


def site_status(session: Session, now: float, config: Config, only: Collection[str] | None = None) -> Json:
    """`only` narrows it to those loops."""
    beat, state = session.get(Heartbeat, 1), daemon_state(session, now, config)
    live = beat if state == "running" else None
    names = list(config.loops if only is None else only)
    loops = {name: loop for name in names if (loop := live_loop(config, name))}
    alarms = standing_alarms(session)
    removed = [name for name in alarms if name not in loops and (only is None or name in only)]
    standing = standings(session, now, [*loops, *removed])
    signals = {name: signal for name, signal in config.signals.items() if only is None or name in only}
    used = [*(loop.plc for loop in loops.values()), *(signal.plc for signal in signals.values())]
    plcs = {plc: _plc_problem(live, state, plc) for plc in dict.fromkeys(used)}
    problems, delays = (live.loops, live.writes) if live else ({}, {})
    latest = min(now, session.scalar(select(func.max(Summary.until))) or now)
    gone = Placing(None, None, "no longer collected", "")
    rows = [_loop_row(name, None, standing[name], alarms[name], _REMOVED, _ANSWER, gone) for name in removed]
    partners = partners_of_each(session, loops.values())
    for name, loop in loops.items():
        problem = plcs[loop.plc] or problems.get(name)
        waiting = _waiting_for(loop, standing[name], plcs[loop.plc], problems.get(name), delays.get(name))
        placing = place(loop, standing[name], problem if live else None, latest)
        row = _loop_row(name, loop, standing[name], alarms.get(name, []), problem, waiting, placing)
        row |= _call(loop, standing[name], row, held_up=bool(problem or delays.get(name)))
        row["partners"] = [
            {"name": other, "relation": relation, "found": other not in dict(loop.declared)}
            for other, relation in partners[name].items()
        ]
        rows.append(row | status_of_test(now, standing[name].test, row))
    return {
        "daemon": {
            "state": state,
            "last_seen": timestamp(beat.time) if beat else None,
            "version": beat.version if beat else None,
            "design_queue": queue_length(session),
            "configuration": config_notice(session, config) if live else None,
        },
        "plcs": [{"name": name, "connected": problem is None, "problem": problem} for name, problem in plcs.items()],
        "loops": sorted(rows, key=_urgency),
        "signals": [
            {"name": name, "plc": signal.plc, "problem": plcs[signal.plc] or problems.get(name)}
            for name, signal in signals.items()
        ],
        "disabled": [name for name in names if name in config.loops and not config.loops[name].enabled],
    }


def by_priority(rows: Iterable[Json]) -> list[Json]:
    """Most to gain first. A loop that is not yet measured goes last."""
    return sorted(rows, key=lambda row: (row["priority"] is None, -(row["priority"] or 0.0), row["name"]))


def _call(loop: LiveLoop, standing: Standing, row: Json, *, held_up: bool) -> Json:
    """What the loop `needs` of a person, if it cannot go on without one. That is then its next action."""
    proposal = standing.proposal
    if row["alarm"]:
        return {}
    if standing.write:
        return {"needs": "check", "next_action": row["waiting_for"]} if held_up else {}
    if proposal and standing.state == "pending":
        return {"needs": "decision", "next_action": f"Approve or reject: `vrft-agent show {proposal.id}`."}
    if proposal and standing.state == "approved" and not proposal.write_back:
        return {"needs": "keying", "next_action": _after_approval(loop, proposal, None).replace("You to key", "Key")}
    return {}


def _urgency(row: Json) -> tuple[bool, bool, float]:
    """Alarms, then loops that give no data, then by health. One not yet measured goes after those that are."""
    return row["alarm"] is None, row["problem"] is None, 2.0 if row["health_score"] is None else row["health_score"]


def _plc_problem(live: Heartbeat | None, state: str, plc: str) -> str | None:
    if live is None:
        return "Unknown while the daemon can store nothing." if state == "stalled" else "The daemon is not running."
    problem: str | None = live.plcs.get(plc, "The daemon does not know it yet; run `vrft-agent reload`.")
    return problem


def _loop_row(
    name: str,
    loop: LiveLoop | None,
    standing: Standing,
    alarms: list[Alarm],
    problem: str | None,
    waiting_for: str,
    placing: Placing,
) -> Json:
    tuning, design, summary, proposal = standing.tuning, standing.design, standing.summary, standing.proposal
    alarm = " ".join(each.message for each in alarms) or None
    verdict = design and {"verdict": design.outcome, "code": design.reason, "message": design.message}
    if tuning and tuning.scheduled_at:  # known long before the batch closes, and for a loop that is only monitored
        verdict = {"verdict": "refuse", "code": SCHEDULED.code, "message": SCHEDULED.message}
    return {
        "name": name,
        "plc": loop.plc if loop else None,
        "controller": tuning.controller if tuning else None,
        "gains": _running(loop, tuning) if tuning else None,
        "alarm": alarm,
        "alarms": [{"cause": each.cause, "message": each.message, "since": timestamp(each.since)} for each in alarms],
        "problem": problem,
        "health_score": summary.score if summary else None,
        "health": summary.finding if summary else None,
        "health_at": timestamp(summary.until) if summary else None,
        "health_over": summary.duration if summary else None,
        "verdict": verdict,
        "progress": standing.progress,
        "proposal": proposal and {"id": proposal.id, "state": standing.state, "note": proposal.note},
        "test": None,
        "partners": [],
        "waiting_for": waiting_for,
        "description": loop.config.description if loop else None,
        "area": loop.config.area if loop else None,
        "importance": loop.config.importance if loop else None,
        "monitor_only": bool(loop and loop.config.monitor_only),
        "priority": placing.priority,
        "cause": placing.cause,
        "finding": placing.finding,
        "needs": "alarm" if alarm else None,
        "next_action": f"ALARM: {alarm}" if alarm else placing.action,
    }


def _running(loop: LiveLoop | None, tuning: Tuning) -> str:
    """Gains that were read under another form would be shown as numbers that the faceplate never held."""
    if tuning.scheduled_at:
        return f"{held(tuning)}, as scheduled"
    if loop and (tuning.wiring["form"] == vars(loop.config.form) or not loop.edits_since(tuning).reread):
        return describe(loop.config, tuning.controller)
    return held(tuning)


def _waiting_for(
    loop: LiveLoop, standing: Standing, plc_problem: str | None, problem: str | None, delay: str | None
) -> str:
    proposal, design = standing.proposal, standing.design
    if standing.write:
        return _during_write(standing.write, delay or plc_problem or problem)
    if proposal and standing.state == "pending":
        return f"A decision on proposal {proposal.id}: `vrft-agent show {proposal.id}`."
    if proposal and standing.state == "approved":
        return _after_approval(loop, proposal, delay or plc_problem or problem)
    watched = proposal and standing.state == "applied" and not proposal.rollback_reason
    if plc_problem or problem:
        data = f"Data from {loop.plc}" if plc_problem else "Good data"
        paused = f"; the watch on proposal {proposal.id} is paused" if proposal and watched else ""
        return f"{data}{paused}." if plc_problem else f"{data}{paused}: {problem}"
    if proposal and watched and not is_whole(proposal):
        return f"The rest of the set of proposal {proposal.id}. {way_in(proposal)}".rstrip()
    if proposal and watched:
        watch = proposal.judgement or {"progress": 0.0, "message": ""}
        return f"The watch on proposal {proposal.id} to end ({watch['progress']:.0%} done). {watch['message']}".rstrip()
    filled = f"{standing.batch.samples if standing.batch else 0} of {loop.config.batch_samples} samples"
    if design and design.outcome == "refuse" and design.progress < 1:
        return f"Better data ({design.progress:.0%} of enough so far); the next batch has {filled}."
    return f"The next batch ({filled})."


def _during_write(write: Write, delay: str | None) -> str:
    what = "rollback" if write.purpose == "rollback" else "write"
    waiting = f"The {what} of proposal {write.proposal_id} to finish."
    if not delay:
        return waiting
    risk = "" if write.step == "requested" else ", and the PLC may hold half a set"
    old = f"The old gains are {held(write.proposal.previous)}.{order_back(write.proposal)}"
    return f"{waiting} It is held up{risk}: check the faceplate. {old} {delay}"


def _after_approval(loop: LiveLoop, proposal: Proposal, delay: str | None) -> str:
    if proposal.write_back:
        what = f"proposal {proposal.id} and its set" if proposal.set_id else f"proposal {proposal.id}"
        return f"The daemon to write {what}. {delay or ''}".rstrip()
    then = "" if loop.has_gain_tags else f", then `vrft-agent applied {proposal.id}`"
    how = f" The change would bump the output. {how_by_hand(loop.config)}" if proposal.by_hand else ""
    gains = (
        f"the set in its order: {way_in(proposal)}" if proposal.set_id else describe(loop.config, proposal.controller)
    )
    return f"You to key in {gains}{then}.{how}"
