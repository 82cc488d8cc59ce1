"""Commands about setpoint tests: `tests`, `show-test`, `approve-test`, `reject-test` and `stop-test`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from vrft_agent.agent.cli import lists
from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, YesOption, clock_of, print_json
from vrft_agent.agent.cli.decisions import opened

app = typer.Typer()

TestId = Annotated[int, typer.Argument(metavar="ID", help="The test's number.")]


@app.command()
def tests(
    context: typer.Context,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: lists.LoopFilter = None,
    area: lists.AreaFilter = None,
    since: lists.SinceOption = None,
    state: lists.StateOption = None,
    limit: lists.LimitOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the setpoint tests in every state, oldest first."""
    from vrft_agent.agent.views.experiments import list_tests
    from vrft_agent.agent.views.listings import local_time
    from vrft_agent.tuning.terms.wording import duration_text

    def cells(t: lists.Record) -> Sequence[object]:
        size = f"{t['step']:g}", duration_text(t["duration"])
        return t["id"], t["loop"], t["state"], local_time(t["created_at"]), *size, t["note"]

    headings = ("ID", "Loop", "State", "Planned", "Step", "Takes", "Note")
    now = clock_of(context).now()
    with lists.selecting(config, now, loop, area, since, state, limit) as (_, database, selection):
        empty = "No tests. The daemon plans one for a loop with the key `test`, when its data fall short."
        lists.print_records(list_tests(database, now, selection), as_json, headings, cells, empty)


@app.command()
def show_test(
    context: typer.Context, test_id: TestId, config: ConfigOption = DEFAULT_CONFIG, as_json: JsonOption = False
) -> None:
    """Show a test's moves, cost and purpose."""
    from vrft_agent.agent.cli.experiment_dialogue import print_test
    from vrft_agent.agent.cli.records import reading
    from vrft_agent.agent.views.experiments import test_json
    from vrft_agent.storage.models import Experiment
    from vrft_agent.storage.queries import by_id

    now = clock_of(context).now()
    with reading(config) as (loaded, session):
        test = by_id(session, Experiment, test_id)
        if as_json:
            plan = test.design.verdict["test"] if test.design_id else None
            return print_json(test_json(now, test) | {"plan": plan})
        return print_test(session, now, loaded, test, test.origin)


@app.command()
def approve_test(
    context: typer.Context,
    test_id: TestId,
    config: ConfigOption = DEFAULT_CONFIG,
    yes: YesOption = False,
    group: Annotated[bool, typer.Option("--group", help="Also its partners' pending tests, to run in turn.")] = False,
) -> None:
    """Show a test, ask, and record your approval."""
    from vrft_agent.agent.cli.experiment_dialogue import ExperimentDesk

    clock = clock_of(context)
    with opened(config, clock) as (database, loaded):
        ExperimentDesk(database, clock, loaded, ask=not yes).approve_test(test_id, group=group)


@app.command()
def reject_test(
    context: typer.Context,
    test_id: TestId,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It goes into the audit trail.")],
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Turn a test down. The loop gets no other for approval.expires_after."""
    from vrft_agent.agent.cli.experiment_dialogue import ExperimentDesk

    clock = clock_of(context)
    with opened(config, clock) as (database, loaded):
        ExperimentDesk(database, clock, loaded, ask=False).reject_test(test_id, reason)


@app.command()
def stop_test(
    context: typer.Context,
    loop: Annotated[str, typer.Argument(metavar="LOOP")],
    config: ConfigOption = DEFAULT_CONFIG,
    _yes: Annotated[bool, typer.Option("--yes", hidden=True)] = False,
) -> None:
    """Abort a loop's test, without asking. The daemon puts the setpoint back."""
    from vrft_agent.agent.cli.experiment_dialogue import ExperimentDesk

    clock = clock_of(context)
    with opened(config, clock) as (database, loaded):
        ExperimentDesk(database, clock, loaded, ask=False).stop_test(loop)
