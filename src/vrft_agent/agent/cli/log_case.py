"""Joins a log file to its loop's configuration: all that a design or a certificate needs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from vrft_agent.agent.config import LoopConfig, load_config
from vrft_agent.agent.encoding.codec import Json, verdict_to_json
from vrft_agent.agent.loops.installation import installation
from vrft_agent.agent.loops.logged import log_options, logged_settings
from vrft_agent.agent.loops.logged_site import read_around
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.connectors.logs.reader import read_log
from vrft_agent.connectors.logs.records import Log
from vrft_agent.tuning.design import design_for_plc
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.measure import health_under
from vrft_agent.tuning.members import study_member
from vrft_agent.tuning.sets import design_sets
from vrft_agent.tuning.site import Site, study_around
from vrft_agent.tuning.steering import Steering, steering_among
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.installation import Installation
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Verdict


@dataclass(frozen=True)
class LogCase:
    """`site` is None for a lone loop: one with no declared partner, in a log with no other configured loop."""

    name: str
    loop: LoopConfig
    path: Path
    log: Log
    installation: Installation
    site: Site | None = None

    @property
    def settings(self) -> Settings:
        return logged_settings(self.name, self.loop, self.log)

    def design(self, second: LoopData | None = None) -> Verdict:
        """`second` is a repeat of the experiment. The partners have none, so they then count as unknown."""
        if self.site is None:
            return design_for_plc(self.log.data, self.settings, self.installation, second)
        if second is None:
            return design_sets(study_around(self.site, [self.name]))[self.name]
        ((name, member),) = self.site.members([self.name])
        return design_sets({name: study_member(name, member, second)})[name]

    def steering(self, candidates: Sequence[Pid]) -> Steering:
        if self.site is None:
            return Steering(self.log.data, self.settings, self.installation, candidates)
        ((name, member),) = self.site.members([self.name])
        return steering_among(name, member, study_around(self.site, [name]), candidates)

    def repeat(self, path: Path) -> Log:
        """A second run of the same experiment, which must have the same sample time."""
        return read_log(path, replace(log_options(self.name, self.loop), sample_time=self.log.sample_time, loads=()))

    def notes(self, verdict: Verdict) -> tuple[str, ...]:
        """What was done to the log, and a slip of time units if one explains the verdict."""
        slip = self.loop.form.unit_slip(verdict.running, verdict.suggested)
        return (slip, *self.log.notes) if slip else self.log.notes

    def health(self, verdict: Verdict) -> Health:
        return health_under(verdict, self.log.data, self.loop.output_limits, self.loop.room(self.name))

    def answer(self, verdict: Verdict) -> Json:
        return design_answer(verdict, self.health(verdict), self.notes(verdict))

    def subject(self, verdict: Verdict) -> Subject:
        data, sample_time = self.log.data, self.log.sample_time
        return Subject(
            loop=self.name,
            verdict=verdict,
            faceplate=self.loop.form.faceplate,
            facts=(
                ("Log", f"{self.path.name}, {len(data):,} rows at {sample_time:g} s"),
                ("Notes", " ".join(self.notes(verdict))),
            ),
            health=self.health(verdict),
        )


def design_answer(verdict: Verdict, health: Health | None, notes: tuple[str, ...]) -> Json:
    """What `design --json` prints."""
    figures = health and asdict(health) | {"score": health.score, "cause": health.cause, "finding": health.phrase}
    return verdict_to_json(verdict) | {"health": figures, "notes": notes}


def open_log(path: Path, config_path: Path, loop_name: str | None) -> LogCase:
    config = load_config(config_path)
    name = config.loop_name(loop_name)
    log, site = read_around(path, config, name)
    installed = site.loops[name].member.installation if site else installation(config, name)
    return LogCase(name, config.loops[name], path, log, installed, site)
