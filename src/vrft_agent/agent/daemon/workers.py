"""A process that runs designs, so that no crash, hang or long computation in one can touch collection.

Workers get arrays and return results. They never open the database, so a stuck one holds no lock.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar, cast

from vrft_agent.agent.daemon.runtime import trim_heap
from vrft_agent.errors import VrftError

T = TypeVar("T")

# Seconds for a new process to load numpy and scipy, on a slow and busy machine.
START_TIMEOUT = 300.0
# Enough for collection to come first, yet designs still get their turn on a machine that others keep busy.
NICENESS = 3
_BELOW_NORMAL_PRIORITY = 0x4000


class WorkerError(VrftError):
    """A call gave no result."""


class WorkerCrashed(WorkerError):
    """The process died, perhaps through no fault of the call."""


class Worker:
    """One process, replaced whenever it is lost. One thread makes the calls, and any may `close` it."""

    def __init__(self, warm_up: Callable[[], None], on_loss: Callable[[], None]) -> None:
        self._warm_up, self._on_loss = warm_up, on_loss
        self._process: BaseProcess | None = None
        self._pipe: Any = None
        self._closed = False
        self._lock = threading.Lock()

    def prepare(self) -> None:
        """See that a process is ready, so that the next call need not wait for one."""
        if self._process and not self._process.is_alive():
            self._bury()
        if self._process is None:
            self._start()
            self._exchange(START_TIMEOUT, self._warm_up, ())

    def call(self, timeout: float, function: Callable[..., T], *arguments: object) -> T:
        self.prepare()
        return self._exchange(timeout, function, arguments)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            process = self._process
        if process:
            process.kill()
            process.join()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would inherit the daemon's threads, locks and sockets
        with self._lock:
            if self._closed:
                raise WorkerError("the daemon is stopping")
            try:
                self._pipe, theirs = context.Pipe()
                with theirs:
                    process = context.Process(target=_serve, args=(theirs,), daemon=True)
                    process.start()
            except OSError as error:
                raise WorkerCrashed(f"no worker could be started: {error}") from error
            self._process = process

    def _exchange(self, timeout: float, function: Callable[..., T], arguments: tuple[object, ...]) -> T:
        """Killing the process is what ends the wait, since sending to a stopped one blocks as well."""
        process, overdue = cast(BaseProcess, self._process), threading.Event()

        def give_up() -> None:
            overdue.set()
            process.kill()

        timer = threading.Timer(timeout, give_up)
        timer.start()
        try:
            self._pipe.send((function, arguments))
            error, result = self._pipe.recv()
        except (EOFError, OSError):
            self._bury()
            if overdue.is_set():
                raise WorkerError(f"it took more than daemon.design_timeout, {timeout:g} s") from None
            raise WorkerCrashed(f"its worker process died with exit code {process.exitcode}") from None
        finally:
            timer.cancel()
        if error:
            raise WorkerError(error)
        return cast(T, result)

    def _bury(self) -> None:
        process, self._process = cast(BaseProcess, self._process), None
        process.kill()
        process.join()
        self._pipe.close()
        if not self._closed:
            self._on_loss()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C goes to the whole group, and is the daemon's to act on
    threading.Thread(target=_die_with_parent, daemon=True).start()
    _lower_priority()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_answer(*pipe.recv()))
            trim_heap()  # or each design would leave up to 60 MB behind, by the luck of where its arrays lay


def _answer(function: Callable[..., object], arguments: tuple[object, ...]) -> tuple[str | None, object]:
    """What went wrong, or the result."""
    try:
        return None, function(*arguments)
    except Exception as error:
        return str(error) if isinstance(error, VrftError) else f"{type(error).__name__}: {error}", None


def _die_with_parent() -> None:
    cast(BaseProcess, multiprocessing.parent_process()).join()
    os._exit(1)


def _lower_priority() -> None:
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetPriorityClass(ctypes.c_void_p(-1), _BELOW_NORMAL_PRIORITY)  # -1: this process
    else:
        with suppress(OSError):
            os.nice(NICENESS)
