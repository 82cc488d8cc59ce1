"""Pages as files."""

from pathlib import Path

from markupsafe import Markup

from vrft_agent.errors import InputError

# Tells the pages of a survey, which the next may replace, from any other file.
SURVEY_MARK = Markup('<meta name="generator" content="vrft-agent survey">')


def write_page(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{path}: cannot write the report ({error.strerror}); give a file in a writable folder."
        ) from None
