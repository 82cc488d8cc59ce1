"""Runs the checks: this machine, then every PLC side by side, each with its loops and signals."""

import asyncio
from collections.abc import Callable, Sequence

from vrft_agent.agent.config import Config
from vrft_agent.agent.doctor import host, plc, signals, tags
from vrft_agent.agent.doctor.finding import Finding
from vrft_agent.agent.loops.connections import endpoint_of, loop_tags
from vrft_agent.agent.loops.neighbours import candidates
from vrft_agent.agent.loops.signals import live_signals, tags_of
from vrft_agent.connectors.opcua.errors import LinkError
from vrft_agent.connectors.opcua.spec import LoopTags
from vrft_agent.connectors.opcua.survey import survey, take_sample
from vrft_agent.errors import InputError

SAMPLE_ROWS = 100  # enough to find a PI's gains from noise alone
SHORTEST_SAMPLE = 3.0  # seconds
LONGEST_SAMPLE = 60.0  # seconds, unless more is asked for

Findings = dict[str, list[Finding]]


async def examine(config: Config, only: str | None, seconds: float | None, tell: Callable[[str], None]) -> Findings:
    """The findings by subject, for all loops and signals, or one loop and its own.

    `tell` hears of each slow step before it starts.
    """
    if only and not config.loops[only].enabled:
        raise InputError(f"{config.path}: loop {only} has enabled = false; remove that to check it.")
    live = {name: loop for name, loop in config.live_loops().items() if only in (None, name)}
    loops = [loop_tags(name, config.loops[name]) for name in ([only] if only else live)]
    wanted = {each.source for each in candidates(config, only)} if only else config.signals.keys()
    guards = test.guards if only and (test := config.loops[only].test) else {}
    loads = {name: signal for name, signal in live_signals(config).items() if name in wanted or name in guards}
    plcs = {name: each.plc for name, each in live.items() if each.plc} | {name: s.plc for name, s in loads.items()}
    sources = [*loops, *map(tags_of, loads.values())]
    examinations = [
        _examine_plc(config, name, [each for each in sources if plcs[each.name] == name], seconds, tell)
        for name in dict.fromkeys(plcs.values())
    ]
    findings = {"This machine": host.check(config)}
    for found in await asyncio.gather(*examinations):
        findings |= found
    return findings


async def _examine_plc(
    config: Config, name: str, loops: Sequence[LoopTags], seconds: float | None, tell: Callable[[str], None]
) -> Findings:
    endpoint = endpoint_of(config, name)
    tell(f"Connecting to {name}...")
    try:
        seen = await survey(endpoint, loops)
    except LinkError as error:
        return {f"PLC {name}": [Finding("connection", "failure", f"{endpoint.url}: {error}")]}
    findings = {f"PLC {name}": plc.check(endpoint, seen)}
    for loop in loops:
        own = config.loops.get(loop.name)
        findings[_subject(config, loop)] = tags.check(own, loop, seen) if own else [tags.check_signal(loop, seen)]
    usable = [loop for loop in loops if tags.can_be_sampled(loop, seen.tags[loop.name])]
    if usable and not seen.unfitness:
        wanted = SAMPLE_ROWS * max(loop.sample_time for loop in usable)
        seconds = seconds or min(max(wanted, SHORTEST_SAMPLE), LONGEST_SAMPLE)
        tell(f"Sampling {name} for {seconds:g} s...")
        sample = await take_sample(endpoint, usable, seconds)
        for loop in usable:
            findings[_subject(config, loop)] += signals.check(loop, config.loops.get(loop.name), sample)
    return findings


def _subject(config: Config, source: LoopTags) -> str:
    return f"{'Signal' if source.name in config.signals else 'Loop'} {source.name}"
