"""What to connect to, and which tags make up a loop."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from vrft_agent.connectors.modes import Mode

Security = Literal["sign-and-encrypt", "sign", "none"]

HEALTHY_SERVICE_LEVEL = 200  # the standard calls a server below this degraded, or without data


@dataclass(frozen=True)
class KeyPair:
    """The files of a certificate and its private key, each PEM or DER."""

    certificate: Path
    private_key: Path


@dataclass(frozen=True)
class Password:
    """A user name login. `read` fetches the password at each connection, so that nothing here holds it."""

    username: str
    read: Callable[[], str] = field(repr=False)
    allow_unencrypted: bool = False


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    """One PLC's server. `identity` is this agent's own certificate, and `server_certificate` the one it trusts."""

    name: str
    url: str
    identity: KeyPair
    server_certificate: Path
    security: Security = "sign-and-encrypt"
    login: Password | KeyPair | None = None
    polling: bool = False
    min_service_level: int = HEALTHY_SERVICE_LEVEL


@dataclass(frozen=True)
class Tag:
    """A variable whose value, times `scale`, is the number that the agent works with.

    Without a `scale` it is 1, except that a tag whose DataType is a duration (TIME, LTIME, Duration) is given in
    units of `time_unit` seconds. `index`, `member` and `bit` pick a part of the node's value. The PLC keeps multiples
    of `resolution`, which is in scaled units. With `sibling`, the tag is the member of that name in the same block,
    which a server need not have.
    """

    node: str
    scale: float | None = None
    time_unit: float = 1.0
    index: int | None = None
    member: str | None = None
    bit: int | None = None
    resolution: float | None = None
    sibling: str | None = None

    @property
    def address(self) -> str:
        parts = {"index": self.index, "member": self.member, "bit": self.bit, "its sibling": self.sibling}
        return ", ".join([self.node, *(f"{key} {part}" for key, part in parts.items() if part is not None)])


@dataclass(frozen=True, kw_only=True)
class LoopTags:
    """The tags of one loop. `gains` and `staged` are keyed by the caller's names for the gains.

    `auto_values` are the values of `auto` that mean automatic, if not the usual ones. `block_auto_values` are
    those that the tag's own name suggests. `further_modes` names the siblings of `auto` that must agree with it, each
    with its values in automatic. Where there are `staged` tags, new gains are written to them and take effect when
    `commit` is set, and so do their siblings that are `also_loaded`. No gain is written unless `writable` is set.
    `test_tags` are all that a setpoint test may write. A signal that belongs to no loop has only `y`.
    """

    name: str
    sample_time: float
    r: Tag | None
    u: Tag | None
    y: Tag
    auto: Tag | None = None
    heartbeat: Tag | None = None
    feedforward: Tag | None = None
    auto_values: tuple[Mode, ...] | None = None
    block_auto_values: tuple[Mode, ...] | None = None
    further_modes: Mapping[str, tuple[Mode, ...]] = field(default_factory=dict)
    gains: Mapping[str, Tag] = field(default_factory=dict)
    staged: Mapping[str, Tag] = field(default_factory=dict)
    commit: Tag | None = None
    also_loaded: tuple[str, ...] = ()
    writable: bool = False
    test_tags: Mapping[str, Tag] = field(default_factory=dict)

    @property
    def collected(self) -> dict[str, Tag]:
        """The tags that are sampled, by role."""
        tags = {"r": self.r, "u": self.u, "y": self.y, "auto": self.auto, **self.gains}
        tags |= {"heartbeat": self.heartbeat, "feedforward": self.feedforward}
        return {role: tag for role, tag in tags.items() if tag}

    @property
    def live_roles(self) -> tuple[str, ...]:
        """Those that must be shown to be alive in every row."""
        return ("u", "y") if self.u else ("y",)

    @property
    def staging(self) -> dict[str, Tag]:
        """The staged gains' tags and the commit flag, by role."""
        return {**self.staged, **({"commit": self.commit} if self.commit else {})}

    @property
    def flags(self) -> dict[str, Tag]:
        flags = {role: tag for role, tag in (("auto", self.auto), ("commit", self.commit)) if tag}
        return flags | self.further_mode_tags

    @property
    def further_mode_tags(self) -> dict[str, Tag]:
        """By role, such as auto.Hand."""
        return _siblings("auto", self.auto, self.further_modes)

    @property
    def also_loaded_tags(self) -> dict[str, Tag]:
        """By role, such as running.Cycle and staging.Cycle."""
        running, staged = (next(iter(tags.values()), None) for tags in (self.gains, self.staged))
        return _siblings("running", running, self.also_loaded) | _siblings("staging", staged, self.also_loaded)


def is_mode(role: str) -> bool:
    return role.partition(".")[0] == "auto"


def _siblings(role: str, tag: Tag | None, names: Iterable[str]) -> dict[str, Tag]:
    if tag is None:
        return {}
    return {f"{role}.{name}": Tag(tag.node, index=tag.index, member=tag.member, sibling=name) for name in names}
