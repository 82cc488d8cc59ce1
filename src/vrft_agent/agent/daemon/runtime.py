"""Sets the interpreter and the C allocator up for a process with many threads that runs for months."""

import ctypes
import gc
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Seconds for which a busy thread keeps the interpreter. Each call to SQLite or a socket gives it up and then waits
# this long, so under Python's 5 ms a commit of a thousand rows would hold the write lock for seconds.
SWITCH_INTERVAL = 0.0005
# New objects between two collections. Under Python's 700 each message's objects survive into the oldest generation,
# and every few seconds all threads stand still while the whole heap is searched.
COLLECT_AFTER = 50_000

_M_ARENA_MAX = -8
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def tuned_runtime() -> Iterator[None]:
    """Enter it before any thread starts.

    glibc would give each thread a heap of its own, and each heap would in time grow to the largest job it ever saw.
    """
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.set_threshold(COLLECT_AFTER)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)
        gc.set_threshold(*thresholds)


def give_back_memory() -> None:
    """Old garbage would otherwise wait for hours."""
    gc.collect()
    trim_heap()


def trim_heap() -> None:
    """glibc keeps what is freed in the middle of its heap."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)
