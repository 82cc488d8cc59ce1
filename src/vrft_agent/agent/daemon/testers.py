"""Keeps a tester at work for each loop that has a test to start, to run or to clear up after."""

import asyncio
from collections.abc import Callable, Mapping, Set

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.chores import Chore
from vrft_agent.agent.daemon.inbox import Inbox
from vrft_agent.agent.daemon.tester import RETRY_PERIOD, Tester
from vrft_agent.agent.lifecycle.experiments.runs import tests_in_hand
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.link import PlcLink
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Experiment

_ENDED = "The database no longer has it as running."


class Testers:
    def __init__(self, database: Database, clock: Clock, inbox: Inbox, link: Callable[[str], PlcLink]) -> None:
        self._database, self._clock, self._inbox, self._link = database, clock, inbox, link
        self._at_work: dict[str, tuple[Tester, asyncio.Task[None]]] = {}

    def dispatch(
        self, tests: Mapping[str, Experiment], config: Config, loops: Mapping[str, LiveLoop], held: Set[str]
    ) -> None:
        """`tests` are those that `in_hand` gave. Nothing begins in the loops that are `held`."""
        for name, test in tests.items():
            if name in loops and name not in held and name not in self._at_work:
                loop = loops[name]
                tester = Tester(self._database, self._clock, config, loop, self._link(loop.plc), test.id, self._inbox)
                self._at_work[name] = tester, asyncio.create_task(self._see_through(name, tester))
        for name, (tester, _) in self._at_work.items():
            tester.config = config
            in_hand = name in tests and tests[name].id == tester.number
            tester.stop_reason = tests[name].stop_reason if in_hand else _ENDED

    async def finish(self, names: Set[str], grace: float) -> None:
        """Abort these loops' running tests. What is not put back in `grace` seconds, a later `dispatch` takes up."""
        ending = [self._at_work[name] for name in self._at_work.keys() & names]
        for tester, _ in ending:
            tester.stopping = True
        if tasks := [task for _, task in ending]:
            await asyncio.wait(tasks, timeout=grace)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _see_through(self, name: str, tester: Tester) -> None:
        testing = Chore("test", name)
        try:
            while True:
                with testing.attempt():
                    await tester.run()
                if testing.problem is None or tester.stopping:
                    return
                await asyncio.sleep(RETRY_PERIOD)
        finally:
            del self._at_work[name]
            tester.close()

    def in_hand(self) -> dict[str, Experiment]:
        """It waits for the database, and may be called from any thread."""
        with self._database.reading() as session:
            return tests_in_hand(session)
