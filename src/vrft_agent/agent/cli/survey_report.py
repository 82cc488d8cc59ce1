"""Has the workers draw a survey's pages."""

from collections.abc import Iterator
from dataclasses import replace

from vrft_agent.agent.cli.survey_pool import Failure, Job, Pool
from vrft_agent.agent.cli.survey_progress import Progress
from vrft_agent.agent.reports import loads
from vrft_agent.agent.reports.page import write_report
from vrft_agent.agent.reports.site.folder import INDEX, Folder, write_index
from vrft_agent.agent.reports.site.survey import Survey
from vrft_agent.errors import InputError
from vrft_agent.tuning.site import Site


def write_survey(folder: Folder, survey: Survey, site: Site, pool: Pool, now: float) -> list[str]:
    """Says why any page is missing. The site's page links to no such one."""
    subjects = {loop.subject.loop: loop.subject for loop in survey.loops}

    def jobs() -> Iterator[Job]:
        for name, member in site.members():
            used = {load.name for load in loads.used(subjects[name].verdict)}
            data = replace(member.data, loads={load: x for load, x in member.data.loads.items() if load in used})
            yield folder.path / folder.pages[name], subjects[name], data, INDEX

    progress = Progress("Pages written", len(site.loops))
    results = dict(zip(site.loops, pool.run(write_report, jobs(), lambda _: progress.add()), strict=True))
    problems = {name: result.cause for name, result in results.items() if isinstance(result, Failure)}
    written = {name: page for name, page in folder.pages.items() if name not in problems}
    try:
        write_index(replace(folder, pages=written), survey, now)
    except InputError as error:
        return [str(error)]
    return [f"{name} has no page. {cause}" for name, cause in problems.items()]
