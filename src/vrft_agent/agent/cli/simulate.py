"""`simulate`: a PLC, or an export, to practise on."""

import gc
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from vrft_agent.agent.encoding.text import printable
from vrft_agent.connectors.simulator import loop as simulated
from vrft_agent.connectors.simulator.site import simulated_site, trouble_of
from vrft_agent.errors import InputError

app = typer.Typer()

SITE_SAMPLE_TIME = 1.0  # seconds


@app.command()
def simulate(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")
    ] = simulated.PORT,
    sample_time: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The scan period. [default: 0.1, or 1 with --loops]")
    ] = None,
    loops: Annotated[int, typer.Option(min=1, max=10_000, help="A site of this many loops, good and bad.")] = 1,
    history: Annotated[
        int, typer.Option(min=0, max=100_000, metavar="SCANS", help="Start with this much history on the server.")
    ] = 0,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Instead, write a small unit's export to try `survey` on.")
    ] = None,
) -> None:
    """Run a simulated PLC with one loop, or a whole site. Ctrl+C stops it."""
    import asyncio

    if export:
        if (port, sample_time, loops, history) != (simulated.PORT, None, 1, 0):
            raise InputError("--export writes one fixed example and runs no PLC; leave the other options out.")
        _write_export(export)
        return
    if sample_time is None:
        sample_time = SITE_SAMPLE_TIME if loops > 1 else simulated.SAMPLE_TIME
    if not 0.01 <= sample_time <= 60:
        raise InputError(f"--sample-time is {sample_time:g}; give a number of seconds from 0.01 to 60.")
    with suppress(KeyboardInterrupt):
        asyncio.run(_simulate(simulated_site(loops, sample_time), port, history))


def _write_export(path: Path) -> None:
    from vrft_agent.connectors.simulator.export import UNIT, export_text

    content = export_text().encode()
    try:
        if path.exists() and not (path.stat().st_size == len(content) and path.read_bytes() == content):
            raise InputError(f"--export {path} would replace a file that is not the example; give another name.")
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); give a file in a writable folder.") from None
    print(printable(f"Wrote {path}: {len(UNIT)} simulated loops. Next, run `vrft-agent survey` on it."))


async def _simulate(loops: Sequence[simulated.SimulatedLoop], port: int, history: int) -> None:
    import asyncio

    from vrft_agent.connectors.simulator.server import serve

    async with serve(loops, port, history) as url:
        gc.freeze()  # or each full collection walks every node, and stalls the scan
        print(
            f"A simulated PLC is running at {url}.\nIt scans every {loops[0].sample_time:g} s, and Ctrl+C stops it.\n"
            + (_about_a_site(len(loops)) if loops[1:] else _about_one(loops[0])),
            flush=True,
        )
        told = {loop: _gains(loop) for loop in loops if loops[1:]}
        while True:
            for loop in loops:
                if told.get(loop) != (gains := _gains(loop)):
                    told[loop] = gains
                    print(f"{loop.character.name} runs with {gains}.", flush=True)
            await asyncio.sleep(0.5)


def _gains(loop: simulated.SimulatedLoop) -> str:
    return f"Kp {loop.kp:.4g}, Ti {loop.ti:.4g} s"


def _about_one(loop: simulated.SimulatedLoop) -> str:
    return (
        f"Its loop {simulated.NAME} is badly tuned, and an operator moves the setpoint every "
        f"{simulated.HOLD_SCANS * loop.sample_time:g} s.\n\n"
        "In another terminal:\n\n"
        "  vrft-agent init\n"
        f"  vrft-agent browse {simulated.NAME}\n"
        "  vrft-agent doctor\n"
        "  vrft-agent run\n\n"
        "This PLC has no faceplate to key gains into. To see a proposal applied,\n"
        "set write_back = true in vrft-agent.toml before `run`.\n"
    )


def _about_a_site(count: int) -> str:
    troubles = Counter(map(trouble_of, range(count))).most_common()
    return (
        f"It has {count:,} loops: {', '.join(f'{number} {trouble}' for trouble, number in troubles)}.\n\n"
        "In another terminal:\n\n"
        "  vrft-agent init --site\n"
        "  vrft-agent browse --template pid --write\n"
        "  vrft-agent run\n"
    )
