"""Runs a survey's jobs on all cores. A job that fails, or whose process dies, takes no other with it."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from vrft_agent.agent.cli.common import one_thread
from vrft_agent.agent.daemon.workers import Worker, WorkerCrashed
from vrft_agent.errors import VrftError

T = TypeVar("T")
Job = tuple[Any, ...]

# Up to so many loops, with so many rows in all, the designs are done before a worker has loaded its libraries.
FEW_LOOPS, FEW_ROWS = 3, 60_000
# Seconds. No design is cut short, or a verdict would depend on how busy the machine is.
_NO_LIMIT = threading.TIMEOUT_MAX / 2


@dataclass(frozen=True)
class Failure:
    job: Job
    cause: str


def workers_for(loops: int, rows: int) -> int:
    """0 stands for this process alone. A daemonic process may start no others."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (loops <= FEW_LOOPS and rows <= FEW_ROWS) or min(cores, loops) == 1 or multiprocessing.current_process().daemon:
        return 0
    return min(cores, loops)


class Pool:
    """A worker takes its next job only when it is free, so no more jobs exist at once than there are workers."""

    def __init__(self, workers: int) -> None:
        self._workers = [Worker(_warm_up, lambda: None) for _ in range(workers)]
        self._threads = ThreadPoolExecutor(max(workers, 1))
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        for worker in self._workers:
            worker.close()
        self._threads.shutdown()

    def run(self, function: Callable[..., T], jobs: Iterable[Job], on_done: Callable[[Job], None]) -> list[T | Failure]:
        """The results are in the order of the jobs."""
        queue, lock = enumerate(jobs), threading.Lock()
        results: dict[int, T | Failure] = {}

        def take() -> tuple[int, Job] | None:
            with lock:
                return None if self._closed else next(queue, None)

        def work(worker: Worker | None) -> None:
            while taken := take():
                number, job = taken
                results[number] = self._attempt(worker, function, job)
                with lock:
                    if not self._closed:
                        on_done(job)

        with one_thread():
            if self._workers:
                list(self._threads.map(work, self._workers))
            else:
                work(None)
        return [results[number] for number in range(len(results))]

    def _attempt(self, worker: Worker | None, function: Callable[..., T], job: Job) -> T | Failure:
        try:
            if worker and (_is_ready(worker) or self._closed):
                return worker.call(_NO_LIMIT, function, *job)
            return function(*job)
        except Exception as error:
            return Failure(job, str(error) if isinstance(error, VrftError) else f"{type(error).__name__}: {error}")


def _is_ready(worker: Worker) -> bool:
    """Where no process can be started, the job is done in this one."""
    with suppress(WorkerCrashed):
        worker.prepare()
        return True
    return False


def _warm_up() -> None:
    from threadpoolctl import threadpool_limits

    import vrft_agent.tuning.site  # noqa: F401  # only libraries that are loaded can be limited

    threadpool_limits(1)
