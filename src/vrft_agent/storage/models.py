"""The tables. Times are seconds since 1970, in UTC. A change here needs a migration.

Ids are never reused, so one that an operator has read means the same thing for ever.
"""

from typing import Any, ClassVar, Literal

from sqlalchemy import JSON, ForeignKey, Index, MetaData, Text, UniqueConstraint, select, text
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, object_session, relationship

from vrft_agent.storage.verdict_json import VerdictJson
from vrft_agent.tuning.terms.partner import Relation

Json = dict[str, Any]
Gains = dict[str, float]

ProposalState = Literal[
    "pending", "approved", "applied", "confirmed", "rolled_back", "rejected", "superseded", "expired", "failed"
]
ExperimentState = Literal["pending", "approved", "running", "done", "aborted", "rejected", "superseded", "expired"]
# The most urgent first.
AlarmCause = Literal[
    "swing",
    "rollback",
    "held_up",
    "failed_write",
    "half_set",
    "bump",
    "displaced",
    "setpoint",
    "no_controller",
    "retyped",
    "unwatched_gains",
    "restored",
    "blind_watch",
    "blind_partner",
    "removed",
]
WritePurpose = Literal["apply", "rollback"]
WriteStep = Literal["requested", "writing", "restoring", "done", "failed"]

OPEN_STATES: tuple[ProposalState, ...] = ("pending", "approved")
# The `close_reason` of a loop's last batch from before an interacting loop got new gains.
PARTNER_CHANGED = "partner_changed"
_LASTING_IDS = {"sqlite_autoincrement": True}


class Base(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "ix": "ix_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "pk": "pk_%(table_name)s",
        }
    )
    type_annotation_map: ClassVar = {str: Text, Json: JSON(none_as_null=True), Gains: JSON(none_as_null=True)}


class Tuning(Base):
    """A C0, from the moment it was seen until the loop's next tuning.

    `gains` is what the gain tags held, and is empty without such tags. `controller` is null where C0 is unknown.
    `wiring` is the part of the configuration that gave the tags their meaning, and `namespaces` the URI that each
    index in their `ns=` ids stood for. `actor` made the change, and no loop had a batch after `after_batch_id` then.

    Where the PLC's program schedules the gains, `scheduled_at` is when they last moved and `gains` is where to.
    """

    __tablename__ = "tunings"
    __table_args__ = _LASTING_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str] = mapped_column(index=True)
    since: Mapped[float]
    controller: Mapped[Json | None]
    gains: Mapped[Gains]
    wiring: Mapped[Json]
    namespaces: Mapped[Json | None]
    types: Mapped[Json | None]
    actor: Mapped[str | None]
    after_batch_id: Mapped[int] = mapped_column(default=0, server_default="0")
    scheduled_at: Mapped[float | None]


class Alarm(Base):
    """A call for a person that stands. One that is `acknowledged` is kept so that it is not raised again."""

    __tablename__ = "alarms"
    __table_args__ = (UniqueConstraint("loop", "cause"), _LASTING_IDS)

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str]
    cause: Mapped[AlarmCause] = mapped_column(Text)
    message: Mapped[str]
    since: Mapped[float]
    acknowledged: Mapped[bool]


class Batch(Base):
    """`samples` consecutive ticks of one loop under one tuning.

    `follows_id` names the batch that this one continues without a break. A batch that is closed and not `designed` is
    work still to do. `excited` says whether it holds a move of the setpoint, or of the output in manual.
    `feedforward` says whether its rows have that signal, and `gain_keys` which scheduled gains follow, with commas
    between. Retention may leave one with 0 `samples`.

    Rows are timed by counting on from `started_at`. The host's clock was ahead of that count by `first_drift` seconds
    at the first row, and by `last_drift` at the last. A signal's batches bear its name as `loop`, hold only `y`, and
    count as `designed` from the start.
    """

    __tablename__ = "batches"
    __table_args__ = (
        Index("ix_batches_open", "loop", unique=True, sqlite_where=text("closed_at IS NULL")),
        Index("ix_batches_start", "loop", "started_at"),
        Index("ix_batches_queue", "id", sqlite_where=text("designed = 0")),
        Index("ix_batches_ageing", "closed_at", sqlite_where=text("designed = 1")),
        _LASTING_IDS,
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str] = mapped_column(index=True)
    tuning_id: Mapped[int] = mapped_column(ForeignKey("tunings.id"), index=True)
    follows_id: Mapped[int | None]
    started_at: Mapped[float]
    sample_time: Mapped[float]
    samples: Mapped[int]
    closed_at: Mapped[float | None]
    close_reason: Mapped[str | None]
    designed: Mapped[bool] = mapped_column(default=False)
    excited: Mapped[bool | None]
    health: Mapped[Json | None]
    feedforward: Mapped[bool] = mapped_column(default=False, server_default="0")
    gain_keys: Mapped[str | None]
    first_drift: Mapped[float] = mapped_column(default=0.0, server_default="0")
    last_drift: Mapped[float] = mapped_column(default=0.0, server_default="0")

    tuning: Mapped[Tuning] = relationship()


class FreshRows(Base):
    """The last minute's rows, as they arrived. With no index, a commit touches few pages however many loops run."""

    __tablename__ = "fresh_rows"

    id: Mapped[int] = mapped_column(primary_key=True)
    batch_id: Mapped[int]
    data: Mapped[bytes]


class Chunk(Base):
    """Older rows of a batch, compressed. A batch is its chunks and then its fresh rows, each in order of id."""

    __tablename__ = "chunks"

    id: Mapped[int] = mapped_column(primary_key=True)
    batch_id: Mapped[int] = mapped_column(ForeignKey("batches.id"), index=True)
    data: Mapped[bytes]


class DesignInput(Base):
    """One of the batches that were pooled, in order of id, into a design."""

    __tablename__ = "design_inputs"

    design_id: Mapped[int] = mapped_column(ForeignKey("designs.id"), primary_key=True)
    batch_id: Mapped[int] = mapped_column(ForeignKey("batches.id"), primary_key=True, index=True)


class Design(Base):
    """The verdict that closing a batch led to, and all that it takes to reproduce it.

    `outcome`, `reason`, `message` and `progress` repeat the head of `verdict`, so that lists need not unpack it.
    A batch gets another after an edit of the loop's limits. One that was `asked_by` a person only appraises their
    gains, and is not the agent's word on the loop.
    """

    __tablename__ = "designs"
    __table_args__ = _LASTING_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str] = mapped_column(index=True)
    batch_id: Mapped[int] = mapped_column(ForeignKey("batches.id"), index=True)
    created_at: Mapped[float] = mapped_column(index=True)
    version: Mapped[str]
    outcome: Mapped[str]
    reason: Mapped[str]
    message: Mapped[str]
    progress: Mapped[float]
    settings: Mapped[Json | None]
    verdict: Mapped[Json] = mapped_column(VerdictJson, deferred=True)
    asked_by: Mapped[str | None]

    batch: Mapped[Batch] = relationship()
    inputs: Mapped[list[Batch]] = relationship(secondary="design_inputs", order_by=Batch.id)


class Summary(Base):
    """A loop's health over the `duration` seconds of data up to `until`. Each day keeps its last one, for ever.

    `mean_error` is the mean of |r - y| in automatic, and null while data under earlier gains still count.
    Only the loop's newest keeps all of its figures, in `health`.
    """

    __tablename__ = "summaries"

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str] = mapped_column(index=True)
    tuning_id: Mapped[int] = mapped_column(ForeignKey("tunings.id"))
    until: Mapped[float] = mapped_column(index=True)
    duration: Mapped[float]
    score: Mapped[float]
    cause: Mapped[str | None]
    finding: Mapped[str]
    mean_error: Mapped[float | None]
    health: Mapped[Json | None]


class Proposal(Base):
    """A change from the tuning `previous` to `controller`.

    An approval sets `approved_by`, `approved_at`, and `write_back` to whether the approver was told that the agent
    would write. `applied` is the tuning that the proposal became. `judgement` is the watch's latest word, `note` says
    why the state is what it is, and `rollback_reason` is set once the old gains are wanted back. `keeps_samples`
    marks one from format 0001, whose samples were promised for ever even if it lapsed.

    `by_hand` marks one that the agent may not write, for its bump, and `recheck` one whose rollback has yet to be seen
    to have calmed the plant.

    Proposals that are safe only together share a `set_id`, which is the id of the first. They go in in order of id.
    """

    __tablename__ = "proposals"
    __table_args__ = (
        Index("ix_proposals_open", "loop", unique=True, sqlite_where=text("state IN ('pending', 'approved')")),
        Index("ix_proposals_recheck", "id", sqlite_where=text("recheck = 1")),
        _LASTING_IDS,
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str] = mapped_column(index=True)
    design_id: Mapped[int] = mapped_column(ForeignKey("designs.id"), unique=True)
    previous_id: Mapped[int] = mapped_column("basis_id", ForeignKey("tunings.id"))
    controller: Mapped[Json]
    state: Mapped[ProposalState] = mapped_column(Text, index=True)
    note: Mapped[str]
    created_at: Mapped[float]
    changed_at: Mapped[float]
    expires_at: Mapped[float]
    approved_by: Mapped[str | None]
    approved_at: Mapped[float | None]
    write_back: Mapped[bool] = mapped_column(default=False)
    applied_id: Mapped[int | None] = mapped_column(ForeignKey("tunings.id"))
    judgement: Mapped[Json | None]
    rollback_reason: Mapped[str | None]
    keeps_samples: Mapped[bool] = mapped_column(default=False, server_default="1")
    by_hand: Mapped[bool] = mapped_column(default=False, server_default="0")
    recheck: Mapped[bool] = mapped_column(default=False, server_default="0")
    set_id: Mapped[int | None] = mapped_column(index=True)

    design: Mapped[Design] = relationship()
    previous: Mapped[Tuning] = relationship(foreign_keys=previous_id)
    applied: Mapped[Tuning | None] = relationship(foreign_keys=applied_id)

    @property
    def members(self) -> list["Proposal"]:
        """Those of its set in their order, or else itself alone."""
        if self.set_id is None:
            return [self]
        session = object_session(self)
        assert session, "a set is read in the session that loaded its member"
        return list(session.scalars(select(Proposal).where(Proposal.set_id == self.set_id).order_by(Proposal.id)))


class ProposalLoad(Base):
    """A batch of a signal or of another loop, which holds a load that a proposal's design used."""

    __tablename__ = "proposal_loads"

    proposal_id: Mapped[int] = mapped_column(ForeignKey("proposals.id"), primary_key=True)
    batch_id: Mapped[int] = mapped_column(ForeignKey("batches.id", ondelete="CASCADE"), primary_key=True, index=True)


class FoundLink(Base):
    """The data of `loop` have shown `partner` to be its inner or outer loop, or to be upset by its moves.

    `misses` counts the latest designs in a row whose data should have shown that, and did not.
    """

    __tablename__ = "found_links"
    __table_args__ = (UniqueConstraint("loop", "partner"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str]
    partner: Mapped[str] = mapped_column(index=True)
    relation: Mapped[Relation] = mapped_column(Text)
    since: Mapped[float]
    misses: Mapped[int] = mapped_column(default=0)


class Write(Base):
    """The intent to take a loop's gain tags from `old` to `new`, stored before anything is sent to the PLC.

    `found` is what the tags held when the write went wrong, and `problem` what went wrong. `unmeasured_id` is the
    tuning that it made, until its bump has been measured.
    """

    __tablename__ = "writes"
    __table_args__ = (
        Index("ix_writes_unfinished", "loop", unique=True, sqlite_where=text("finished_at IS NULL")),
        Index("ix_writes_unmeasured", "id", sqlite_where=text("unmeasured_id IS NOT NULL")),
        _LASTING_IDS,
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str]
    proposal_id: Mapped[int] = mapped_column(ForeignKey("proposals.id"))
    purpose: Mapped[WritePurpose] = mapped_column(Text)
    step: Mapped[WriteStep] = mapped_column(Text)
    requested_by: Mapped[str]
    requested_at: Mapped[float]
    old: Mapped[Gains]
    new: Mapped[Gains]
    found: Mapped[Gains | None]
    problem: Mapped[str | None]
    finished_at: Mapped[float | None]
    unmeasured_id: Mapped[int | None]

    proposal: Mapped[Proposal] = relationship()


class Experiment(Base):
    """The setpoint test that a design planned. One that nobody approved may outlast its design.

    `terms` is the configuration that an approval rests on. `origin` is the setpoint to come back to, and `displaced`
    holds from before the first move until the agent has no more to do about that. `moved_from` and `moved_to` are the
    values of the setpoint tag that are the test's own. `stop_reason` is why it is to be aborted, or was. `strain` is
    what it did to the signals that guard it.
    """

    __tablename__ = "tests"
    __table_args__ = (
        Index("ix_tests_open", "loop", unique=True, sqlite_where=text("state IN ('pending', 'approved', 'running')")),
        Index("ix_tests_displaced", "id", sqlite_where=text("displaced = 1")),
        _LASTING_IDS,
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str] = mapped_column(index=True)
    design_id: Mapped[int | None] = mapped_column(ForeignKey("designs.id", ondelete="SET NULL"), index=True)
    round: Mapped[int]
    step: Mapped[float]
    duration: Mapped[float]
    terms: Mapped[Json]
    state: Mapped[ExperimentState] = mapped_column(Text, index=True)
    note: Mapped[str]
    created_at: Mapped[float]
    changed_at: Mapped[float]
    expires_at: Mapped[float]
    approved_by: Mapped[str | None]
    approved_at: Mapped[float | None]
    started_at: Mapped[float | None]
    origin: Mapped[float | None]
    displaced: Mapped[bool] = mapped_column(default=False)
    moved_from: Mapped[float | None]
    moved_to: Mapped[float | None]
    stop_reason: Mapped[str | None]
    first_batch_id: Mapped[int | None]
    last_batch_id: Mapped[int | None]
    strain: Mapped[Json | None]

    design: Mapped[Design] = relationship()


class AuditEntry(Base):
    """Who did what, and when. Triggers refuse to change or delete a row."""

    __tablename__ = "audit"
    __table_args__ = _LASTING_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    time: Mapped[float]
    actor: Mapped[str]
    action: Mapped[str]
    loop: Mapped[str] = mapped_column(index=True)
    proposal_id: Mapped[int | None] = mapped_column(ForeignKey("proposals.id"))
    message: Mapped[str]


class FormerName(Base):
    """The audit entries that bear `name`, from `first_entry` to `last_entry`, are about the loop now called `loop`."""

    __tablename__ = "former_names"

    id: Mapped[int] = mapped_column(primary_key=True)
    loop: Mapped[str]
    name: Mapped[str]
    first_entry: Mapped[int]
    last_entry: Mapped[int]


class Origin(Base):
    """A single row, from when the file first has a mark beside it. `backup` is set in a copy until it is put to use."""

    __tablename__ = "origin"

    id: Mapped[int] = mapped_column(primary_key=True)
    backup: Mapped[bool]


class ClockSetting(Base):
    """One setting of the host's clock: its `reading` had it run on, and the seconds for which it has been `unused`."""

    __tablename__ = "clocks"

    id: Mapped[int] = mapped_column(primary_key=True)
    reading: Mapped[float]
    unused: Mapped[float]


class Reload(Base):
    """A request that the daemon read its configuration again. `digest` is that of the one which was meant, if known."""

    __tablename__ = "reloads"
    __table_args__ = _LASTING_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    asked_by: Mapped[str]
    digest: Mapped[str | None]
    answer: Mapped[str | None]
    refused: Mapped[bool] = mapped_column(default=False)


class Heartbeat(Base):
    """The daemon's last word on itself, in a single row.

    `plcs` maps each PLC to why it is not connected, or to null. `loops` maps each loop in trouble to the cause, and
    `writes` each loop whose write cannot go on to the reason. `configuration` is the digest of the one it runs.
    """

    __tablename__ = "heartbeat"

    id: Mapped[int] = mapped_column(primary_key=True)
    time: Mapped[float]
    running: Mapped[bool]
    version: Mapped[str]
    plcs: Mapped[Json]
    loops: Mapped[Json]
    writes: Mapped[Json] = mapped_column(server_default="{}")
    configuration: Mapped[str | None]
