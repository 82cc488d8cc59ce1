"""A site on stepped time: the real daemon and a PLC in this process, with a real database.

site = SteppedSite(tmp_path).add(PlcLoop("TIC101"), write_back=True)  # which also puts the loop into `site.plc`
number = site.seed("TIC101")
with site.daemon():
    site.ok("approve", number, "--yes")
    site.wait(3600, stride=20)
"""

import asyncio
import logging
import threading
from contextlib import ExitStack, contextmanager

from tests.support.node_plc import PlcLoop
from tests.support.site import Site, answering
from tests.support.stepped.clock import SteppedClock, SteppedLoop
from tests.support.stepped.plc import SteppedPlc
from vrft_agent.agent.daemon.chores import Chore
from vrft_agent.agent.daemon.service import Host, Service
from vrft_agent.agent.daemon.tasks import Study, design_pool, design_studied, study_stored
from vrft_agent.storage.files import sole_daemon

PATIENCE = 600.0  # stepped seconds; only a broken test waits this long


class SteppedSite(Site):
    """Its daemon refuses every batch and measures no health, unless `with_designs` is called."""

    def __init__(self, folder, clock=None, **tables):
        clock = clock or SteppedClock()
        self.plc = SteppedPlc(clock)
        self.worker = NoDesigns
        super().__init__(folder, self.plc.url, clock, **tables)

    def add(self, loop=None, without=(), **keys):
        loop = loop or PlcLoop()
        if loop.name not in self.plc.programs:
            self.plc.add(loop)
        return super().add(loop, without, **keys)

    def with_designs(self):
        self.worker = InlineWorker
        return self

    def wait(self, seconds, stride=None):
        """A long wait in which little is to happen is cheaper with a long `stride`."""
        usual, self.clock.stride = self.clock.stride, stride or self.clock.stride
        self.clock.sleep(seconds)
        self.clock.stride = usual

    def wait_for(self, look, what="it"):
        """The first true value that `look` gives. It looks less often as time goes by."""
        start = self.clock.elapsed
        while not (found := look()):
            waited = self.clock.elapsed - start
            assert waited < PATIENCE, f"gave up waiting for {what}"
            self.wait(max(0.2, self.clock.stride, waited / 5), stride=max(self.clock.stride, min(waited / 50, 1.0)))
        return found

    @contextmanager
    def daemon(self):
        """It is killed when the block ends, unless it was stopped."""
        daemon = SteppedDaemon(self)
        try:
            yield daemon
        finally:
            daemon.kill()
        for fault in daemon.faults():
            raise fault


class InlineWorker:
    def __init__(self, *_):
        pass

    def prepare(self):
        pass

    def call(self, _, function, *arguments):
        return function(*arguments)

    def close(self):
        pass


class NoDesigns(InlineWorker):
    def call(self, _, function, *arguments):
        refusal = answering("refuse", "low_excitation")
        if function is study_stored:
            return Study(refusal(None, arguments[1].settings))
        if function is design_studied:
            return {name: study.verdict for name, study in arguments[0].items()}
        return refusal(*arguments[:2]) if function is design_pool else None


class SteppedSchedule:
    def __init__(self):
        self._jobs, self._tasks = [], []

    def every(self, seconds, name, task, *arguments):
        self._jobs.append((Chore(name), seconds, lambda: task(*arguments)))

    def start(self):
        self._tasks = [asyncio.create_task(chore.repeat(seconds, job)) for chore, seconds, job in self._jobs]

    def stop(self):
        for task in self._tasks:
            task.cancel()

    def follow_clock(self):
        pass


class SteppedDaemon(logging.Handler):
    """It runs while the site's clock sleeps, and keeps its log in `records`."""

    def __init__(self, site):
        super().__init__()
        self._site, self._stop, self.hangup, self.records = site, threading.Event(), threading.Event(), []
        self._open = ExitStack()
        self._open.enter_context(sole_daemon(site.config.storage.path))
        database = self._open.enter_context(site.database())
        logger = logging.getLogger("vrft_agent")
        self._open.callback(logger.setLevel, logger.level)
        self._open.callback(logger.removeHandler, self)
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        host = Host(site.clock, SteppedSchedule(), site.plc.connect, site.worker)
        self._service = Service(database, site.config, host, self._stop, self.hangup)
        self.health = self._service.health
        self._loop = site.clock.loop = SteppedLoop(site.clock)
        self._running = self._loop.create_task(self._service.run("nowhere"))
        site.wait(0)

    def emit(self, record):
        self.records.append(record)

    def faults(self):
        """The exceptions that nothing in the daemon expected."""
        ended = self._running.done() and not self._running.cancelled() and self._running.exception()
        return [record.exc_info[1] for record in self.records if record.exc_info] + ([ended] if ended else [])

    def freeze(self):
        """Nothing more of it reaches the database or the PLC."""
        self._loop.dead = True
        self._site.plc.hang_up()
        for task in asyncio.all_tasks(self._loop):
            task.cancel()

    def kill(self):
        if self._loop.is_closed():
            return
        while asyncio.all_tasks(self._loop):
            self.freeze()
            self._site.wait(0)
        self._site.clock.loop = None
        self._loop.close()
        self._open.close()

    def stop(self):
        self._stop.set()
        self._site.wait_for(self._running.done, "the daemon to stop")
        self._running.result()
        self.kill()

    def events(self, name):
        named = (record for record in self.records if getattr(record, "event", None) == name)
        return [vars(record) | {"message": record.getMessage()} for record in named]

    def metric(self, name, **labels):
        """The sum of the series with these labels, or None if there are none."""
        samples = [sample for family in self._service.metrics.collect() for sample in family.samples]
        values = [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]
        return sum(values) if values else None
