"""Which loops a log holds, by the names of its columns or tags alone."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from vrft_agent.connectors.logs.names import Stem, bare_words, parse_name, words


@dataclass(frozen=True)
class Contents:
    """`names` are by worksheet. A text file is one sheet with no title."""

    names: Mapping[str, Sequence[str]]

    def loops(self, untagged: str) -> dict[str, dict[str, str]]:
        """Each tag that has two of a setpoint, an output and a measurement, with any columns that its name cannot find.

        A loop whose columns bear no tag is named after its worksheet, or else `untagged`.
        """
        found: dict[str, dict[str, str]] = {}
        for title, names in self.names.items():
            for stem, roles in _by_tag(names).items():
                if stem and len(roles) > 1:
                    found[_as_spelled(stem, next(iter(roles.values())))] = {}
                elif not stem and {"u", "y"} <= roles.keys():
                    found[title.strip() or untagged] = {role: roles[role] for role in "uy"}
        return found

    def mentions(self, name: str) -> bool:
        """A quick test, which a loop or a column must pass to be found in the log."""
        return "".join(bare_words(name)) in self._text or "".join(words(name)) in self._text

    @cached_property
    def _text(self) -> str:
        every = (name for title, names in self.names.items() for name in (title, *names))
        return "\n".join("".join(spelling(name)) for name in every for spelling in (words, bare_words))


def _by_tag(names: Sequence[str]) -> dict[Stem, dict[str, str]]:
    """SP_TIC101 has a tag, but SP_High has none."""
    tags: dict[Stem, dict[str, str]] = defaultdict(dict)
    for text in names:
        name = parse_name(text)
        is_tag = not name.leading or any(map(str.isdigit, name.stem)) or "(" in text
        if name.kind in ("r", "u", "y") and is_tag:
            tags[name.stem].setdefault(name.kind, text.strip())
    return tags


def _as_spelled(stem: Stem, column: str) -> str:
    found = re.search(r"[\W_]*".join(map(re.escape, stem)), unicodedata.normalize("NFKC", column), re.IGNORECASE)
    return found[0] if found else " ".join(stem)
