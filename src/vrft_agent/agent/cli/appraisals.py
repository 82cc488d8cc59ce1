"""The work of `check` and `propose`. Importing this loads the numerics."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from vrft_agent.agent.cli.common import one_thread, print_json
from vrft_agent.agent.cli.decisions import opened
from vrft_agent.agent.cli.log_case import open_log
from vrft_agent.agent.cli.records import reading
from vrft_agent.agent.cli.stored_case import collected_loop, stored_case, usable_batch
from vrft_agent.agent.encoding.codec import Json, verdict_to_json
from vrft_agent.agent.encoding.text import printable
from vrft_agent.agent.lifecycle import requests
from vrft_agent.agent.lifecycle.accounts import current_account
from vrft_agent.agent.lifecycle.decisions import DecisionError
from vrft_agent.agent.loops.installation import holdable
from vrft_agent.agent.loops.kinds import with_kind_note
from vrft_agent.agent.loops.live import LiveLoop, stored_pid
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.agent.reports.terminal import print_summary
from vrft_agent.agent.views.designs import subject_of
from vrft_agent.agent.views.listings import local_time, proposal_json
from vrft_agent.clock import Clock
from vrft_agent.connectors.pid_forms.form import PidForm, one_line
from vrft_agent.storage.models import Proposal
from vrft_agent.tuning.steering import Appraisal, Steering
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.verdict import Reason


def check_gains(
    gains: Sequence[Pid],
    log: Path | None,
    path: Path,
    name: str | None,
    report: Path | None,
    clock: Clock,
    *,
    as_json: bool,
) -> None:
    with one_thread():
        if log:
            case = open_log(log, path, name)
            name, loop, data, notes = case.name, case.loop, case.log.data, case.log.notes
            steering = case.steering(gains)
        else:
            with reading(path) as (config, session):
                live = collected_loop(config, name)
                stored = stored_case(session, clock.now(), config, live)
            name, loop, data, steering = live.name, live.config, stored.data, stored.steering
            notes = (f"Read {len(data):,} stored rows, up to {local_time(stored.until)}.",)
        candidates = [loop.form.structured(pid) for pid in gains]
        appraisals = [steering.appraise(pid) for pid in candidates]

    subjects = [
        Subject(loop=name, verdict=with_kind_note(each.verdict, loop), faceplate=loop.form.faceplate, checked=True)
        for each in appraisals
    ]
    if report:
        from vrft_agent.agent.reports.page import write_report

        write_report(report, replace(subjects[0], facts=(("Notes", " ".join(notes)),)), data)
    if as_json:
        print_json({"candidates": [_candidate_json(each) for each in appraisals], "notes": notes})
        return
    print(printable(" ".join(notes)))
    for pid, appraisal, subject in zip(candidates, appraisals, subjects, strict=True):
        print(f"\n{_shown(pid, loop.form)}: {_finding(appraisal)}")
        print_summary(subject, head=False)
    if report:
        print(printable(f"Wrote {report}"))


def _candidate_json(appraisal: Appraisal) -> Json:
    verdict = verdict_to_json(appraisal.verdict)
    limits = {"within_limits": appraisal.within_limits, "breaches": list(map(asdict, appraisal.breaches))}
    return asdict(appraisal.certificate) | limits | {key: verdict[key] for key in ("prediction", "curves", "partners")}


def _finding(appraisal: Appraisal) -> str:
    stable = "certified" if appraisal.certificate.certified else "NOT certified"
    if appraisal.verdict.prediction is None:
        return stable
    broken = ", ".join(breach.limit for breach in appraisal.breaches)
    return f"{stable} as stable; {f'BREAKS {broken}' if broken else 'within the limits'}"


def _shown(pid: Pid, form: PidForm) -> str:
    """The gains as they were typed, and as the faceplate would show them if that differs."""
    return " = ".join(dict.fromkeys(one_line(each.faceplate(pid)) for each in (PidForm(), form)))


def propose_gains(wish: Pid | float, path: Path, name: str, clock: Clock, *, as_json: bool) -> None:
    """`wish` is the gains, or how many times as slow the loop is to be. No lock is held while the data are studied."""
    account = current_account()
    with opened(path, clock) as (database, config), one_thread():
        loop = collected_loop(config, name)
        with database.writing() as session:
            requests.check_request(session, clock.now(), config, account, loop)
            requests.settle_data(config, clock.now(), usable_batch(session, loop))
        with database.reading() as session:
            pending = requests.check_request(session, clock.now(), config, account, loop)
            case = stored_case(session, clock.now(), config, loop)
        if refusal := case.steering.refusal:
            raise DecisionError(f"The stored data of {loop.name} can certify no gains. {refusal.message}")
        pid, asked = (wish, "these gains") if isinstance(wish, Pid) else _paced(case.steering, pending, wish)
        pid = _as_held(loop, pid)
        requests.require_fit(loop, pid, case.steering.running)
        verdict = with_kind_note(case.steering.appraise(pid).verdict, loop.config)
        if verdict.verdict != "propose":
            raise DecisionError(f"{_shown(pid, loop.config.form)} cannot be proposed. {verdict.reasons[0].message}")
        verdict = replace(verdict, reasons=(Reason("requested", f"{account} asked for {asked}."), *verdict.reasons))
        with database.writing() as session:
            proposal = requests.request(session, clock.now(), config, account, loop, case.pool, case.settings, verdict)
            listed = proposal_json(config, proposal, "pending")
            subject = subject_of(session, clock.now(), config, proposal.design)
    if as_json:
        print_json(listed)
        return
    print_summary(subject)
    print(f"\nProposal {listed['id']} is pending; `vrft-agent approve {listed['id']}` puts it into effect.")


def _paced(steering: Steering, pending: Proposal | None, slowness: float) -> tuple[Pid, str]:
    base = stored_pid(pending.controller) if pending else steering.running
    than = f"proposal {pending.id}" if pending else "the running gains"
    if not isinstance(base, Pid):
        raise DecisionError(f"Only a PID can be made slower or faster, and {than} is none; give --gains.")
    pace = f"{slowness:g} times slower" if slowness > 1 else f"{1 / slowness:g} times faster"
    if (pid := steering.paced(base, slowness)) is None:
        raise DecisionError(f"No stable tuning is {pace} than {than}; ask for less, or give --gains.")
    return pid, f"a tuning {pace} than {than}"


def _as_held(loop: LiveLoop, pid: Pid) -> Pid:
    """The certificate must be for the very gains that the block will run."""
    pid, neighbours = loop.config.form.structured(pid), holdable(loop.config)
    if neighbours is None:
        return pid
    if (nearest := next(iter(neighbours(pid)), None)) is None:
        raise DecisionError(f"Form {loop.config.form.name} cannot hold {one_line(PidForm().faceplate(pid))}.")
    return nearest
