"""Shows how far a survey has come, on standard error."""

import sys

from vrft_agent.agent.cli.common import tell

# Where progress goes to a file, it takes no more lines than this for each stage.
_MOST_LINES = 10


class Progress:
    """On a terminal it keeps to one line."""

    def __init__(self, what: str, total: int) -> None:
        self._what, self._total, self._done = what, total, 0
        self.add(0)

    def add(self, count: int = 1) -> None:
        before, self._done = self._done, self._done + count
        text = f"{self._what}: {self._done} of {self._total}"
        if sys.stderr.isatty():
            print(f"\r{text}", end="\n" * (self._done == self._total), file=sys.stderr, flush=True)
        elif _MOST_LINES * self._done // self._total > _MOST_LINES * before // self._total:
            tell(text)
