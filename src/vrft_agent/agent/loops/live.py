"""A loop that the daemon collects, as the configuration describes it now."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Literal

from vrft_agent.agent.config import Config, LoopConfig
from vrft_agent.agent.encoding.codec import Json, controller_from_json, controller_to_json, settings_to_json
from vrft_agent.agent.loops.declared import declared_partners
from vrft_agent.agent.loops.wiring import Edits, edits, stored_form
from vrft_agent.connectors.pid_forms.form import PidForm, one_line
from vrft_agent.errors import InputError
from vrft_agent.storage.models import Gains, Proposal, Tuning
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.partner import Relation
from vrft_agent.tuning.terms.settings import Settings


@dataclass(frozen=True)
class LiveLoop:
    """`partners` are the loops that it is declared to interact with, and `declared` says how the direct ones do.

    It is `led` if one of them sets its setpoint.
    """

    name: str
    plc: str
    url: str
    sample_time: float
    config: LoopConfig
    partners: tuple[str, ...] = ()
    led: bool = False
    outer_is_collected: bool = False
    declared: tuple[tuple[str, Relation], ...] = ()

    @cached_property
    def has_gain_tags(self) -> bool:
        return bool(self.config.gain_tags)

    @cached_property
    def wiring(self) -> Json:
        """All that decides which plant the data come from and what a gain tag's number means.

        Data, proposals and approvals hold only for the wiring that they were made under. Compare two with
        `edits`, never with `==`.
        """
        configured = None if self.has_gain_tags else self.config.configured_controller
        return as_stored(
            {
                "url": self.url,
                "sample_time": self.sample_time,
                "tags": self.config.tags.model_dump(exclude_defaults=True) if self.config.tags else None,
                "form": asdict(self.config.form),
                "controller": self.to_json(configured) if isinstance(configured, Controller) else configured,
            }
        )

    @cached_property
    def has_feedforward(self) -> bool:
        return bool(self.config.tags and self.config.tags.feedforward)

    @property
    def relations(self) -> dict[str, Relation | None]:
        """To each of its `partners`. One that it reaches only through others has none."""
        return dict.fromkeys(self.partners) | dict(self.declared)

    @property
    def batch_samples(self) -> int:
        return self.config.batch_samples

    def writes(self, proposal: Proposal) -> bool:
        """Whether this proposal's gains go in and back by the agent's hand. A set that is keyed in is wholly so."""
        keyed_set = proposal.set_id is not None and proposal.approved_at is not None and not proposal.write_back
        return self.config.write_back and not (proposal.by_hand or keyed_set)

    def edits_since(self, tuning: Tuning) -> Edits:
        return edits(tuning.wiring, self.wiring)

    def to_json(self, controller: Controller) -> Json:
        return controller_to_json(controller, self.sample_time)

    def settings(self, tuning: Tuning, sample_time: float) -> Settings:
        """What to ask of a design on data recorded under this tuning. Batches begin at any moment, not at a step."""
        unstated: Literal["from-data"] | None = "from-data" if self.config.controller == "from-data" else None
        controller = controller_from_json(tuning.controller) if tuning.controller else unstated
        return replace(self.config.settings(sample_time, controller, self.name), starts_at_step=False)

    def stored_settings(self, settings: Settings) -> Json:
        """All in the configuration that a design answers to."""
        partners = {"partners": self.relations} if self.partners else {}
        return as_stored(settings_to_json(settings) | {"bounds": self.config.bounds} | partners)

    def faceplate_values(self, controller: Json) -> Gains:
        """Raises InputError if the loop's form cannot hold this controller."""
        pid = controller_from_json(controller)
        if not isinstance(pid, Pid):
            raise InputError("a transfer function does not fit a PID block.")
        return self.config.form.from_pid(pid)


def live_loop(config: Config, name: str) -> LiveLoop | None:
    """None where the configuration does not, or no longer does, collect such a loop."""
    loop = config.loops.get(name)
    if loop is None or not loop.enabled or loop.plc is None or loop.tags is None or loop.sample_time is None:
        return None
    partners = config.partners(name)
    outer = [config.loops[partner] for partner in partners if config.loops[partner].inner == name]
    collected = any(each.enabled and each.plc and each.tags for each in outer)
    url, declared = config.plcs[loop.plc].url, tuple(declared_partners(config, name).items())
    return LiveLoop(name, loop.plc, url, loop.sample_time, loop, partners, bool(outer), collected, declared)


def live_loops(config: Config) -> dict[str, LiveLoop]:
    return {name: loop for name in config.live_loops() if (loop := live_loop(config, name))}


def stored_pid(controller: Json | None) -> Pid | None:
    found = controller_from_json(controller) if controller else None
    return found if isinstance(found, Pid) else None


def describe(config: LoopConfig | None, controller: Json | None) -> str:
    """A stored controller on one line: as the loop's faceplate shows it, or failing that in standard form."""
    if controller is None:
        return "unknown gains"
    pid = controller_from_json(controller)
    if not isinstance(pid, Pid):
        return ", ".join(f"{name} [{', '.join(f'{c:.6g}' for c in controller[name])}]" for name in ("num", "den"))
    return one_line((config.form if config else PidForm()).faceplate(pid))


def held(tuning: Tuning) -> str:
    """The numbers that the faceplate held under this tuning, whatever the configuration has made of them since."""
    if tuning.controller is None and not tuning.gains:
        return describe(None, None)
    form, values = stored_form(tuning.wiring), tuning.gains
    if tuning.controller:
        pid = controller_from_json(tuning.controller)
        if not isinstance(pid, Pid):
            return describe(None, tuning.controller)
        if not values:
            return one_line(form.faceplate(pid))
        with suppress(InputError):
            values = {key: value for key, value in form.from_pid(pid).items() if value or key in values} | values
    return form.describe(values)


def as_stored(document: Json) -> Json:
    """The document as it will come back from the database, so that the two can be compared."""
    return dict(json.loads(json.dumps(document)))
