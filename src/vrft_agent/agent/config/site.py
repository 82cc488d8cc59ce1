"""The whole file: the tables that concern the agent itself, and the checks that span loops."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, Field, PrivateAttr, ValidationInfo, model_validator

from vrft_agent.agent.config.loop import LoopConfig
from vrft_agent.agent.config.loop_table import LoopTable
from vrft_agent.agent.config.plc import PlcConfig
from vrft_agent.agent.config.signal import SignalConfig
from vrft_agent.agent.config.templates import Keys, Templates
from vrft_agent.agent.config.values import (
    AnyCase,
    Count,
    Duration,
    KeyProblem,
    Number,
    Table,
    Text,
    from_folder,
    nearest,
)
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.partner import SETPOINT_SUFFIX

_SQLITE = "sqlite:///"


def _database_url(url: str, info: ValidationInfo) -> str:
    file = url.removeprefix(_SQLITE)
    if file in (url, "", ":memory:") or "?" in file:
        raise ValueError('must name an SQLite file, such as "sqlite:///agent.db" or "sqlite:////var/lib/agent.db".')
    return f"{_SQLITE}{from_folder(Path(file), info)}"


class StorageTable(Table):
    url: Annotated[Text, AfterValidator(_database_url)] = f"{_SQLITE}agent.db"
    retention_days: Annotated[Number, Field(gt=0)] = 30.0

    @property
    def path(self) -> Path:
        return Path(self.url.removeprefix(_SQLITE))


class MetricsTable(Table):
    listen: Text = "127.0.0.1:9464"

    @property
    def address(self) -> tuple[str, int]:
        """The host and port."""
        try:
            parts = urlsplit(f"//{self.listen}")
            if parts.hostname and parts.port is not None and parts.netloc == self.listen:
                return parts.hostname, parts.port
        except ValueError:
            pass
        raise KeyProblem('must be a host and a port, such as "127.0.0.1:9464".', "listen")

    def check(self) -> None:
        _ = self.address


class DaemonTable(Table):
    workers: Annotated[Count, Field(ge=1, le=60)] = 1  # Windows cannot wait for more processes at once
    design_timeout: Duration = 300.0
    log_format: Annotated[Literal["json", "text"], AnyCase] | None = None


class ApprovalTable(Table):
    approvers: tuple[Text, ...] = ()
    expires_after: Duration = 7 * 86400.0
    write_within: Duration = 3600.0


@dataclass(frozen=True)
class _Source:
    path: Path = Path()
    digest: str = field(default="", compare=False)


class Config(Table):
    storage: StorageTable = Field(default={})  # type: ignore[assignment]  # validated, so paths start at the file
    metrics: MetricsTable = MetricsTable()
    daemon: DaemonTable = DaemonTable()
    approval: ApprovalTable = ApprovalTable()
    plcs: dict[str, PlcConfig] = Field(default_factory=dict)
    defaults: Keys = Field(default_factory=dict)
    templates: dict[str, Keys] = Field(default_factory=dict)
    loop_table: LoopTable | None = None
    loops: dict[str, LoopConfig] = Field(default_factory=dict)
    signals: dict[str, SignalConfig] = Field(default_factory=dict)

    _source: _Source = PrivateAttr(default=_Source())

    @model_validator(mode="before")
    @classmethod
    def _with_whole_loops(cls, document: Any) -> Any:
        if not isinstance(document, dict) or not isinstance(loops := document.get("loops", {}), dict):
            return document
        templates = Templates(document)
        whole = {name: templates.whole(name, own) if isinstance(own, dict) else own for name, own in loops.items()}
        return document | {"loops": whole}

    def model_post_init(self, context: dict[str, Any] | None, /) -> None:
        self._source = _Source(**{key: value for key, value in (context or {}).items() if key in ("path", "digest")})

    @property
    def digest(self) -> str:
        """The same for two readings of the file and its loop table, unless a key or a value differs."""
        return self._source.digest

    @property
    def path(self) -> Path:
        """The file that this was read from."""
        return self._source.path

    def loop_name(self, name: str | None) -> str:
        """The loop that a command means; None will do when there is only one."""
        return self._chosen(name, list(self.loops), "loop")

    def plc_name(self, name: str | None) -> str:
        """The PLC that a command means; None will do when there is only one."""
        return self._chosen(name, list(self.plcs), "plc")

    def server_certificate(self, plc: str) -> Path:
        """Where the trusted certificate of this PLC is kept."""
        default = self.path.absolute().parent / "pki" / "trusted" / f"{quote(plc, safe='')}.der"
        return self.plcs[plc].server_certificate or default

    def live_loops(self) -> dict[str, LoopConfig]:
        """The loops to collect: those that are enabled, each with `plc`, `tags` and `sample_time`. Those with neither
        of the first two are for logs only."""
        wired = {name: loop for name, loop in self.loops.items() if loop.plc or loop.tags}
        if not wired:
            raise InputError(f"{self.path}: no loop has plc and tags, so there is nothing to collect; add them.")
        live = {name: loop for name, loop in wired.items() if loop.enabled}
        for name, loop in live.items():
            for key in ("plc", "tags", "sample_time"):
                if getattr(loop, key) is None:
                    raise InputError(f"{self.path}: loops.{name}.{key}: is missing; collecting from a PLC needs it.")
            for load in () if loop.loads == "auto" else loop.loads:
                if (source := self.load_source(load)) not in wired and source not in self.signals:
                    hint = f"the nearest is {nearest(load, [*self.signals, *wired])}"
                    message = (
                        f"no signal or collected loop is named {load}; {hint}. Correct it, or add it to [signals]."
                    )
                    raise InputError(f"{self.path}: loops.{name}.loads: {message}")
            self._check_guards(name, loop, live)
        return live

    def _check_guards(self, name: str, loop: LoopConfig, live: Collection[str]) -> None:
        for guard in loop.test.guards if loop.test else ():
            if guard in live or guard in self.signals:
                continue
            if guard in self.loops:
                problem = f"{guard} is not collected; give it plc and tags and enable it, or remove the guard."
            else:
                hint = f"the nearest is {nearest(guard, [*self.signals, *live])}"
                problem = f"no signal or collected loop is named {guard}; {hint}. Correct it, or add it to [signals]."
            raise InputError(f"{self.path}: loops.{name}.test.guards: {problem}")

    def load_source(self, load: str) -> str:
        """The signal or loop that a load of this name comes from."""
        return load if load in self.signals or load in self.loops else load.removesuffix(SETPOINT_SUFFIX)

    def _chosen(self, name: str | None, names: list[str], kind: str) -> str:
        if not names:
            raise InputError(f"{self.path}: there is no {kind}; add a [{kind}s.NAME] table.")
        if name is None and len(names) > 1:
            shown = ", ".join(names[:8]) + (", ..." if names[8:] else "")
            raise InputError(f"{self.path}: there are {len(names)} {kind}s ({shown}); choose one with --{kind}.")
        if name is not None and name not in names:
            raise InputError(f"{self.path}: there is no {kind} {name}; the nearest is {nearest(name, names)}.")
        return names[0] if name is None else name

    def check(self) -> None:
        for table, names in (("plcs", self.plcs), ("loops", self.loops), ("signals", self.signals)):
            if not all(name.strip() for name in names):
                raise KeyProblem("holds a table with a blank name; give it one.", table)
        for name in self.signals.keys() & self.loops.keys():
            message = "is also the name of a loop; rename the signal, or remove it: a loop can be a load as it is."
            raise KeyProblem(message, "signals", name)
        plcs = [("loops", name, loop.plc) for name, loop in self.loops.items()]
        for table, name, plc in [*plcs, *(("signals", name, signal.plc) for name, signal in self.signals.items())]:
            if plc is not None and plc not in self.plcs:
                hint = f"the nearest is {nearest(plc, self.plcs)}" if self.plcs else f"add [plcs.{plc}]"
                raise KeyProblem(f"there is no PLC {plc}; {hint}.", table, name, "plc")
        self._check_former_names()
        self._check_templated_signals()
        self._check_cascades()
        self._check_write_targets()

    def partners(self, name: str) -> tuple[str, ...]:
        """The other loops that interact with this one: through a group, a cascade, or a chain of those."""
        return tuple(sorted(self._circles.get(name, set()) - {name}))

    @cached_property
    def _circles(self) -> dict[str, set[str]]:
        circles: dict[str, set[str]] = {}
        founders: dict[str, str] = {}
        for name, loop in self.loops.items():
            for other in filter(None, (loop.inner, loop.group and founders.setdefault(loop.group, name))):
                if name not in circles.get(other, ()):
                    joined = circles.get(name, {name}) | circles.get(other, {other})
                    circles |= dict.fromkeys(joined, joined)
        return circles

    def inner_loops(self, name: str) -> list[str]:
        """The loops below this one in its cascade, nearest first."""
        chain: list[str] = []
        while name in self.loops and (inner := self.loops[name].inner) and inner not in chain:
            chain.append(name := inner)
        return chain

    def _check_cascades(self) -> None:
        for name, loop in self.loops.items():
            if loop.inner is None:
                continue
            if loop.inner not in self.loops:
                message = f"there is no loop {loop.inner}; the nearest is {nearest(loop.inner, self.loops)}."
                raise KeyProblem(message, "loops", name, "inner")
            if name in self.inner_loops(name):
                raise KeyProblem(
                    "leads back to this loop; only the outer loop names the other.", "loops", name, "inner"
                )
            if (test := self.loops[loop.inner].test) and test.write != "bias":
                message = f'must be "bias", since {name} sets this loop\'s setpoint; or remove test.'
                raise KeyProblem(message, "loops", loop.inner, "test", "write")

    def _check_former_names(self) -> None:
        heirs: dict[str, str] = {}
        for name, loop in self.loops.items():
            if loop.renamed_from in self.loops:
                raise KeyProblem("names a loop that is still in the file; remove one.", "loops", name, "renamed_from")
            if loop.renamed_from and (heir := heirs.setdefault(loop.renamed_from, name)) != name:
                message = f"is also that of {heir}; only one loop can take over a history."
                raise KeyProblem(message, "loops", name, "renamed_from")

    def _check_templated_signals(self) -> None:
        """A template whose ids lack the loop's name would quietly show one block under every name."""
        readers: dict[tuple[str, str, str], str] = {}
        for name, loop in self.loops.items():
            if loop.plc and loop.tags and loop.enabled and (loop.template or "tags" in self.defaults):
                other = readers.setdefault((loop.plc, loop.tags.u.address, loop.tags.y.address), name)
                if other != name:
                    remedy = "put {name} or {block} in the template's ids, and give each loop its own block"
                    raise KeyProblem(f"has the same u and y as {other}; {remedy}.", "loops", name)

    def _check_write_targets(self) -> None:
        """A write for one loop must never land on another's node, even through a second table for the same PLC."""
        tagged = [
            (name, loop, loop.tags, self.plcs[loop.plc].url.rstrip("/"))
            for name, loop in self.loops.items()
            if loop.plc and loop.tags
        ]
        users: dict[tuple[str, str], list[str]] = {}
        for name, _, tags, url in tagged:
            for key, node in (tags.signal_ids | tags.gain_ids).items():
                users.setdefault((url, node), []).append(f"loops.{name}.tags.{key}")
        for name, signal in self.signals.items():
            place = self.plcs[signal.plc].url.rstrip("/"), signal.tag.address
            users.setdefault(place, []).append(f"signals.{name}.tag")
        for name, loop, tags, url in tagged:
            written = {key: tag.address for key, tag in loop.test_tags.items()}
            for key, node in (written | (tags.gain_ids if loop.write_back else {})).items():
                for other in users[url, node]:
                    if other != f"loops.{name}.tags.{key}":
                        message = f"would be written, but is also {other}; give each loop its own tags."
                        raise KeyProblem(message, "loops", name, "tags", *key.split("."))
