"""A survey's report: the site's page, and beside it one for each loop."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from vrft_agent.agent.reports.files import SURVEY_MARK, write_page
from vrft_agent.agent.reports.site.overview import Entry, Exported, Overview
from vrft_agent.agent.reports.site.page import render
from vrft_agent.agent.reports.site.survey import Survey, Surveyed
from vrft_agent.errors import InputError

INDEX = "index.html"
# Characters of a loop's name in that of its file. Windows allows a whole path only 260.
_LONGEST_NAME = 60
# A page bears the mark within this many bytes of its start.
_MARKED_WITHIN = 1000


@dataclass(frozen=True)
class Folder:
    """`pages` are the names of the files, by loop."""

    path: Path
    pages: Mapping[str, str]


def prepare_folder(path: Path, loops: Collection[str]) -> Folder:
    """Only the pages of an earlier survey are ever replaced."""
    folder = Folder(path, _file_names(loops))
    try:
        path.mkdir(parents=True, exist_ok=True)
        others = [name for name in (INDEX, *folder.pages.values()) if not _may_replace(path / name)]
    except OSError as error:
        raise InputError(f"--report {path}: cannot use it as a folder ({error.strerror}); name another.") from None
    if others:
        raise InputError(f"--report {path}: {others[0]} is there, and no survey wrote it; name another folder.")
    return folder


def write_index(folder: Folder, survey: Survey, now: float) -> None:
    overview = Overview(
        title=f"Survey of {survey.source}",
        made=now,
        as_of=now,
        entries=[_entry(rank, loop, folder.pages.get(loop.subject.loop)) for rank, loop in enumerate(survey.loops, 1)],
        groups=survey.swings,
        export=Exported(survey.notes, survey.sets, survey.interactions),
    )
    write_page(folder.path / INDEX, render(overview))


def _file_names(loops: Collection[str]) -> dict[str, str]:
    """Plain ASCII that is safe in a path and a link, and distinct even where letter case does not count."""
    plain = {loop: re.sub(r"[^A-Za-z0-9-]+", "_", loop)[:_LONGEST_NAME] for loop in loops}
    counts = Counter(name.lower() for name in plain.values())

    def ending(loop: str) -> str:
        digest = sha256(loop.encode(errors="backslashreplace")).hexdigest()
        return "" if counts[plain[loop].lower()] == 1 else f".{digest[:12]}"

    return {loop: f"loop-{name}{ending(loop)}.html" for loop, name in plain.items()}


def _may_replace(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return not (path.is_symlink() or path.exists())
    with path.open("rb") as file:
        return SURVEY_MARK.encode() in file.read(_MARKED_WITHIN)


def _entry(rank: int, loop: Surveyed, page: str | None) -> Entry:
    health = loop.subject.health
    return Entry(
        rank=rank,
        loop=loop.subject.loop,
        description=loop.config.description or "",
        area=loop.config.area or "",
        importance=loop.config.importance,
        priority=loop.priority,
        cause=health.cause if health else None,
        finding=health.phrase if health else "not read",
        action=loop.action,
        needs="decision" if loop.gains else None,
        health=health,
        verdict=loop.subject.verdict.verdict,
        gains=loop.gains,
        page=page,
    )
