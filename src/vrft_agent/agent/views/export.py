"""A batch as a log that `design` reads."""

import csv
import io
import math

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.config.cells import as_text
from vrft_agent.agent.loops.neighbours import candidates
from vrft_agent.agent.loops.used_loads import loads_on, used_by
from vrft_agent.agent.views.listings import stored_rows
from vrft_agent.errors import VrftError
from vrft_agent.storage.models import Batch, Design
from vrft_agent.storage.queries import newest
from vrft_agent.storage.samples import extra_signals


def batch_csv(session: Session, config: Config, batch: Batch) -> str:
    """Time is in seconds from the batch's start, and a missing value is an empty cell.

    There is an `auto` column only if the loop left automatic, or its mode was unknown, while data came. There is
    `feedforward` only if the loop had such a tag, and a column for each gain only if the PLC scheduled them.
    The loads come last.
    """
    if batch.designed and not batch.samples:
        raise VrftError(f"The samples of batch {batch.id} were removed after storage.retention_days; use a backup.")
    rows = stored_rows(session, batch)
    always_auto = all(row["auto"] == 1 or math.isnan(row["y"]) for row in rows)
    names = ("time", "r", "u", "y", *["auto"] * (not always_auto), *extra_signals(batch))
    loads = loads_on(session, config, [batch], _load_names(session, config, batch))
    columns = [*([row[name] for row in rows] for name in names), *(values.tolist() for values in loads.values())]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*names, *(f"load {name}" if name.lower() in names else as_text(name) for name in loads)])
    writer.writerows([value if math.isfinite(value) else "" for value in row] for row in zip(*columns, strict=True))
    return text.getvalue()


def _load_names(session: Session, config: Config, batch: Batch) -> list[str]:
    """Those that the loop lists, and those that the batch's verdict used, or else the last verdict before it."""
    loop, design = config.loops.get(batch.loop), newest(session, Design, batch.loop, Design.batch_id <= batch.id)
    listed = [each.name for each in candidates(config, batch.loop)] if loop and loop.loads != "auto" else []
    return list(dict.fromkeys([*listed, *(used_by(design) if design else ())]))
