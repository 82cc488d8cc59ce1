"""The daemon's links to its PLCs, to which a reload adds loops and from which it takes them."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping

from vrft_agent.agent.config import Config, PlcConfig
from vrft_agent.agent.loops.connections import endpoint_of
from vrft_agent.agent.loops.signals import Collected, tags_of
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.events import Event, LinkStatus
from vrft_agent.connectors.opcua.link import PlcLink
from vrft_agent.connectors.opcua.session import Connect

log = logging.getLogger(__name__)

Namespaces = Mapping[str, Mapping[int, str]]


class Links:
    """Only the event loop touches the links. Other threads read `states` and call `doubt`, which use copies."""

    def __init__(self, emit: Callable[[Event], None], clock: Clock, connect: Connect) -> None:
        self._emit, self._clock, self._connect = emit, clock, connect
        self._links: dict[str, PlcLink] = {}
        self._plcs: dict[str, PlcConfig] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._plc_of: dict[str, str] = {}
        self._doubts: Mapping[str, str | None] = {}
        self.states: Mapping[str, LinkStatus] = {}

    def __getitem__(self, plc: str) -> PlcLink:
        return self._links[plc]

    def doubt(self, loop: str) -> str | None:
        return self._doubts.get(loop, "Connecting.")

    async def attach(self, config: Config, loops: Iterable[Collected], namespaces: Namespaces) -> None:
        """Collect these loops and signals too. A link whose PLC was edited, or has no loop left, is closed first."""
        loops = list(loops)
        wanted = {*self._plc_of.values(), *(loop.plc for loop in loops)}
        await self._close([plc for plc, old in self._plcs.items() if plc not in wanted or old != config.plcs[plc]])
        for loop in loops:
            if loop.plc not in self._links:
                endpoint = endpoint_of(config, loop.plc)
                link = self._links[loop.plc] = PlcLink(endpoint, [], self._emit, self._clock, self._connect)
                self._plcs[loop.plc], self._tasks[loop.plc] = config.plcs[loop.plc], asyncio.create_task(link.run())
                self.states = {**self.states, loop.plc: link.status()}
            self._links[loop.plc].add(tags_of(loop))
            self._links[loop.plc].pin(loop.name, namespaces.get(loop.name, {}))
            self._plc_of[loop.name] = loop.plc

    def detach(self, loops: Iterable[str]) -> None:
        """Their last rows are handed over before this returns."""
        for name in loops:
            self._links[self._plc_of.pop(name)].remove(name)

    async def close(self) -> None:
        await self._close(list(self._links))

    async def _close(self, plcs: Iterable[str]) -> None:
        tasks = []
        for plc in plcs:
            del self._links[plc], self._plcs[plc]
            tasks.append(self._tasks.pop(plc))
            tasks[-1].cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def refresh(self) -> None:
        states = {plc: link.status() for plc, link in self._links.items()}
        for plc, state in states.items():
            _log_changes(plc, self.states[plc], state)
        self.states = states
        self._doubts = {name: self._links[plc].doubt(name) for name, plc in self._plc_of.items()}


def _log_changes(plc: str, before: LinkStatus, after: LinkStatus) -> None:
    if after.connected and after.connections != before.connections:
        log.info("Connected.", extra={"event": "plc_connected", "plc": plc})
    if after.problem and after.problem != before.problem:
        log.warning(after.problem, extra={"event": "plc_problem", "plc": plc})
    for loop, problem in after.loop_problems.items():
        if problem != before.loop_problems.get(loop):
            log.warning(problem, extra={"event": "loop_problem", "plc": plc, "loop": loop})
