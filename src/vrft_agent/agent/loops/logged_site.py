"""The configured loops that one export holds, as a `Site`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from vrft_agent.agent.config import Config
from vrft_agent.agent.loops.declared import declared_partners
from vrft_agent.agent.loops.installation import installation
from vrft_agent.agent.loops.logged import log_options, logged_settings
from vrft_agent.connectors.logs.names import words
from vrft_agent.connectors.logs.reader import LogFile, read_log
from vrft_agent.connectors.logs.records import Log, LogOptions
from vrft_agent.errors import InputError
from vrft_agent.tuning.site import Signal, Site, SiteLoop
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.data import CascadeData, LoopData, at_limit
from vrft_agent.tuning.terms.member import Member
from vrft_agent.tuning.terms.wording import listed_text


@dataclass(frozen=True, eq=False)
class LoggedSite:
    """`logs` are those of the site's loops. `problems` say why each of the others could not be read."""

    site: Site
    logs: Mapping[str, Log]
    problems: Mapping[str, str]


def column_names(config: Config) -> list[str]:
    return [name for loop in config.loops.values() for _, name in loop.columns if isinstance(name, str)]


def read_site(file: LogFile, config: Config) -> LoggedSite:
    """Raises `InputError` if no loop can be read."""
    options = _options(config, config.loops, shared=len(config.loops) > 1)
    logs, problems = _read_each(file, config, options)
    problems |= _clashes(file, logs)
    if not (logs := {name: log for name, log in logs.items() if name not in problems}):
        first = next(iter(problems))
        others = f" That is for {first}, and no other loop could be read either." if len(problems) > 1 else ""
        raise InputError(problems[first] + others)
    return _joined(file, config, logs, options, problems)


def read_around(path: Path, config: Config, name: str) -> tuple[Log, Site | None]:
    """One loop's log, with its candidates for loads. The site is None for a lone loop."""
    alone = _options(config, [name], shared=False)[name]
    if len(config.loops) == 1:
        return read_log(path, alone), None
    file = LogFile(path, column_names(config))
    options = _options(config, [name, *others], shared=True) if (others := _likely(file, config, name)) else {}
    logs, problems = _read_each(file, config, options)
    problems |= _clashes(file, logs)
    logs = {other: logs[other] for other in config.loops if other in logs and other not in problems}
    partners = declared_partners(config, name)
    unread = tuple(f"Its partner {other} was not read. {problems[other]}" for other in partners if other in problems)
    if name in logs and len(logs) > 1:
        whole = _joined(file, config, logs, options, {})
        ((_, member),) = whole.site.members([name])
        return replace(whole.logs[name], data=member.data, notes=whole.logs[name].notes + unread), whole.site
    log = file.read(alone)
    if not partners:
        return log, None
    log = replace(log, notes=log.notes + unread)
    return log, Site({name: SiteLoop(_member(config, name, log, {}), log.times, seeks_loads=False)})


def _options(config: Config, names: Iterable[str], *, shared: bool) -> dict[str, LogOptions]:
    measurements = {name: loop.columns.y for name, loop in config.loops.items() if loop.columns.y is not None}
    return {
        name: replace(log_options(name, config.loops[name]), measurements=measurements, shared=shared) for name in names
    }


def _likely(file: LogFile, config: Config, name: str) -> list[str]:
    """The other loops that are worth looking for. Any log has something at a loop's positions, so those say little."""
    try:
        contents = file.contents()
    except InputError:
        return []  # reading the loop itself names the cause
    own, partners = config.loops[name].columns, config.partners(name)

    def is_likely(other: str) -> bool:
        columns = config.loops[other].columns
        given = [each for each, mine in ((columns.u, own.u), (columns.y, own.y)) if each not in (None, mine)]
        if any(isinstance(each, int) for each in given):
            return other in partners or isinstance(own.u, int)
        return any(contents.mentions(str(each)) for each in (other, *given))

    tunable = (other for other, loop in config.loops.items() if loop.design.estimator != "iv")
    return [other for other in tunable if other != name and is_likely(other)]


def _read_each(
    file: LogFile, config: Config, options: Mapping[str, LogOptions]
) -> tuple[dict[str, Log], dict[str, str]]:
    """With no loads but the listed ones: the rest are read once, for all loops."""
    logs, problems = {}, {}
    for name, each in options.items():
        try:
            log = file.read(replace(each, loads=each.loads or ()))
            logged_settings(name, config.loops[name], log)
            logs[name] = log
        except InputError as error:
            problems[name] = str(error)
    return logs, problems


def _clashes(file: LogFile, logs: Mapping[str, Log]) -> dict[str, str]:
    """An output is one loop's only. Of FIC101 and FIC101A, FIC101A.OP is the latter's."""
    claims = defaultdict(list)
    for name, log in logs.items():
        claims[log.sheet, log.output].append(name)
    problems = {}
    for names in (names for names in claims.values() if len(names) > 1):
        longest = max(names, key=lambda name: len(words(name)))
        spelled = " ".join(words(longest))
        is_owner = all(name == longest or f" {' '.join(words(name))} " in f" {spelled} " for name in names)
        for name in names:
            if not (is_owner and name == longest):
                problems[name] = (
                    f"{file.path}: {listed_text(names)} would be read from the same columns; export each loop's "
                    'signals, or say which they are with columns = { r = "NAME", u = "NAME", y = "NAME" }.'
                )
    return problems


def _joined(
    file: LogFile,
    config: Config,
    logs: Mapping[str, Log],
    options: Mapping[str, LogOptions],
    problems: Mapping[str, str],
) -> LoggedSite:
    seekers = {name for name in logs if options[name].loads is None}
    signals, notes = _signals(file, logs, options) if seekers else ({}, ())
    marked = {
        name: replace(log, data=_with_open_rows(config, name, logs), notes=log.notes + notes * (name in seekers))
        for name, log in logs.items()
    }
    logged = {name: log.data for name, log in logs.items()}
    loops = {
        name: SiteLoop(_member(config, name, log, logged), log.times, name in seekers) for name, log in marked.items()
    }
    return LoggedSite(Site(loops, signals), marked, problems)


def _signals(
    file: LogFile, logs: Mapping[str, Log], options: Mapping[str, LogOptions]
) -> tuple[dict[str, Signal], tuple[str, ...]]:
    """The columns that belong to no loop, on the rows of their sheet's longest log, and the notes on them."""
    sheets = defaultdict(list)
    for name, log in logs.items():
        sheets[log.sheet].append(name)
    signals: dict[str, Signal] = {}
    notes = []
    for title, names in sheets.items():
        longest = max(names, key=lambda name: len(logs[name].data))
        claimed = frozenset().union(*(logs[name].places for name in names))
        log = file.read(replace(options[longest], loads=None, claimed=claimed))
        prefix = f"{title}: " if len(sheets) > 1 else ""
        signals |= {prefix + name: Signal(log.times, values) for name, values in log.data.loads.items()}
        notes += [note for note in log.notes if note not in logs[longest].notes]
    return signals, tuple(notes)


def _with_open_rows(config: Config, name: str, logs: Mapping[str, Log]) -> LoopData:
    """While a declared inner loop is in manual or at a limit, the outer loop's output does not reach the plant."""
    data, times = logs[name].data, logs[name].times
    manual, limited = np.zeros((2, len(data)), bool)
    for inner in (inner for inner in config.inner_loops(name) if inner in logs):
        below, rows = logs[inner].data, logs[inner].times
        limited |= Signal(rows, at_limit(below.u, config.loops[inner].output_limits).astype(float)).at(times) == 1
        if below.auto is not None:
            manual |= Signal(rows, below.auto).at(times) == 0
    if not (manual | limited).any():
        return data
    auto = np.where(manual, 0.0, 1.0 if data.auto is None else data.auto) if manual.any() else data.auto
    signals: dict[str, Any] = {field.name: getattr(data, field.name) for field in fields(data)}
    signals["auto"] = auto
    return CascadeData(**signals, opened=manual | limited)


def _member(config: Config, name: str, log: Log, logged: Mapping[str, LoopData]) -> Member:
    loop = config.loops[name]
    configured = {other: config.loops[other].configured_controller for other in config.partners(name)}
    return Member(
        log.data,
        logged_settings(name, loop, log),
        installation(config, name, logged=logged),
        declared=declared_partners(config, name),
        running={other: gains for other, gains in configured.items() if isinstance(gains, Controller)},
        fixed=loop.monitor_only,
    )
