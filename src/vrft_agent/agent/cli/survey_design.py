"""From an export to every loop's verdict and health, worst first."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from vrft_agent.agent.cli.log_case import LogCase, design_answer
from vrft_agent.agent.cli.survey_pool import Failure, Job, Pool
from vrft_agent.agent.cli.survey_progress import Progress
from vrft_agent.agent.config import Config, load_config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.loops.kinds import with_kind_note
from vrft_agent.agent.loops.logged_site import LoggedSite, column_names, read_site
from vrft_agent.agent.reports.site.survey import Survey, Surveyed
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.agent.views.ranking import look_first, place_logged
from vrft_agent.agent.views.swings import logged_swing
from vrft_agent.connectors.logs.reader import LogFile
from vrft_agent.errors import InputError
from vrft_agent.tuning.health.spread import Group, group_swings
from vrft_agent.tuning.members import Studied, study_member
from vrft_agent.tuning.site import design_site
from vrft_agent.tuning.terms.member import Member
from vrft_agent.tuning.terms.verdict import Reason, Verdict

UNCONFIGURED = (
    "No configuration: column names give the loops, and output limits are unknown. The running gains are the log's, "
    "or else estimated; check them against the faceplate."
)


@dataclass(frozen=True)
class Export:
    """`notes` hold for every loop."""

    path: Path
    config: Config
    logged: LoggedSite
    notes: tuple[str, ...]


def open_export(path: Path, config_path: Path | None) -> Export:
    if config_path:
        config = load_config(config_path)
        if not config.loops:
            raise InputError(f"{config_path}: there is no loop; add a [loops.NAME] table for each.")
        return Export(path, config, read_site(LogFile(path, column_names(config)), config), ())
    file, untagged = LogFile(path), path.stem.strip() or "loop"
    found = file.contents().loops(untagged) or {untagged: {}}
    tables = {name: {"controller": "from-data", "columns": columns} for name, columns in found.items()}
    config = Config.model_validate({"loops": tables})
    # With no controller at all, a loop takes its gains from the log where that has them.
    loops = {name: loop.model_copy(update={"controller": None}) for name, loop in config.loops.items()}
    config = config.model_copy(update={"loops": loops})
    return Export(path, config, read_site(file, config), (UNCONFIGURED,))


def survey_loops(export: Export, pool: Pool) -> Survey:
    """Loops that could not be read come last, since nothing is known of their health."""
    site = export.logged.site

    def run(function: Callable[..., Any], jobs: Iterable[Job]) -> list[Any]:
        alone = function is study_member
        progress = Progress("Loops studied" if alone else "Checked with their partners", len(site.loops))
        results = pool.run(function, jobs, lambda job: progress.add(1 if alone else len(job[0])))
        instead: Callable[..., Any] = _unstudied if alone else _unchecked
        return [instead(each.cause, *each.job) if isinstance(each, Failure) else each for each in results]

    loops = [_surveyed(export, name, verdict) for name, verdict in design_site(site, run).items()]
    loops.sort(key=lambda loop: -(loop.priority or 0.0))
    swings = _shared_swings(export, loops)
    sources = {name: group.source for group in swings for name, in_step in group.in_step.items() if in_step}
    unread = [_unread(export, name, problem) for name, problem in export.logged.problems.items()]
    led = [_following(loop, sources.get(loop.subject.loop)) for loop in loops]
    return Survey(export.path.name, led + unread, export.notes, swings)


def survey_answer(loop: Surveyed) -> Json:
    subject = loop.subject
    own = {"loop": subject.loop, "priority": loop.priority, "next_action": loop.action}
    return own | design_answer(subject.verdict, subject.health, loop.notes)


def _failed(cause: str, sample_time: float) -> Verdict:
    return _refusal(f"The design failed: {cause.rstrip('.')}. Try this loop with `vrft-agent design`.", sample_time)


def _refusal(message: str, sample_time: float) -> Verdict:
    return Verdict(verdict="refuse", reasons=(Reason("design_failed", message),), sample_time=sample_time)


def _unstudied(cause: str, _name: str, member: Member) -> Studied:
    verdict = _failed(cause, member.settings.sample_time)
    return Studied(verdict=verdict, settings=member.settings, declared=member.declared, running=member.running)


def _unchecked(cause: str, studied: Mapping[str, Studied], _links: object) -> dict[str, Verdict]:
    """What was said of each loop alone does not hold for the set, unless it was a refusal."""
    lone = {name: each.verdict for name, each in studied.items()}
    return {
        name: each if each.verdict == "refuse" else replace(_failed(cause, each.sample_time), running=each.running)
        for name, each in lone.items()
    }


def _surveyed(export: Export, name: str, verdict: Verdict) -> Surveyed:
    loop, log = export.config.loops[name], export.logged.logs[name]
    installed = export.logged.site.loops[name].member.installation
    case = LogCase(name, loop, export.path, replace(log, notes=(*export.notes, *log.notes)), installed)
    subject = case.subject(with_kind_note(verdict, loop))
    assert subject.health
    placing = place_logged(loop, subject.verdict, subject.health)
    return Surveyed(subject, loop, case.notes(verdict), placing.priority, placing.action)


def _shared_swings(export: Export, loops: Iterable[Surveyed]) -> list[Group]:
    swings = []
    for loop in loops:
        name, health = loop.subject.loop, loop.subject.health
        if health and health.oscillation and health.cause != "no data":
            swings.append(logged_swing(export.logged.logs[name], name, (loop.config.area or "").casefold(), health))
    return group_swings(swings)


def _following(loop: Surveyed, source: str | None) -> Surveyed:
    health = loop.subject.health
    follows = source != loop.subject.loop and health and health.cause == "oscillation" and not loop.gains
    return replace(loop, action=look_first(source)) if source and follows else loop


def _unread(export: Export, name: str, problem: str) -> Surveyed:
    loop = export.config.loops[name]
    verdict = _refusal(problem, loop.sample_time or 0.0)
    return Surveyed(Subject(loop=name, verdict=verdict), loop, export.notes, None, problem)
