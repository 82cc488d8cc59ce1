"""Checks on a loop's tags: that they exist, and their types, values and access rights."""

import math
from collections.abc import Iterator, Mapping

from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.doctor import experiments
from vrft_agent.agent.doctor.finding import Finding
from vrft_agent.connectors.modes import MANUAL_WORDS
from vrft_agent.connectors.opcua.also_loaded import commit_obstacle, compared
from vrft_agent.connectors.opcua.errors import TagError
from vrft_agent.connectors.opcua.events import FLOAT32_PRECISION
from vrft_agent.connectors.opcua.spec import LoopTags, is_mode
from vrft_agent.connectors.opcua.survey import Survey
from vrft_agent.connectors.opcua.tags import BoundTag
from vrft_agent.connectors.pid_forms.presets import LATER_MEMBERS

COARSE_STEP = 0.05  # of a gain: rounding a proposal to such steps changes it noticeably
LIMIT_SLACK = 0.02  # of the output's span, for the rounding of a scaled value

Found = Mapping[str, BoundTag | TagError]


def can_be_sampled(loop: LoopTags, found: Found) -> bool:
    return all(isinstance(found[role], BoundTag) for role in loop.collected)


def check(loop: LoopConfig, spec: LoopTags, survey: Survey) -> list[Finding]:
    tags, staged = survey.tags[spec.name], survey.staged[spec.name]
    written = {*([] if staged else loop.gain_tags), "commit"} if loop.write_back else set()
    return [
        *(_tag(f"tag {role}", tag, loop, spec, role in written) for role, tag in tags.items()),
        *experiments.check(loop, tags),
        *(_tag(f"staging {role}", tag, loop, spec, loop.write_back) for role, tag in staged.items()),
        *_commit(spec, survey),
        *_unseen_modes(spec, tags),
        *_omissions(loop, tags),
        *_hazards(spec, survey.nodes_per_write),
    ]


def check_signal(spec: LoopTags, survey: Survey) -> Finding:
    return _tag("tag", survey.tags[spec.name]["y"], None, spec, written=False)


def _tag(name: str, tag: BoundTag | TagError, loop: LoopConfig | None, spec: LoopTags, written: bool) -> Finding:
    if isinstance(tag, TagError):
        return Finding(name, "failure", str(tag))
    number = tag.meaning(tag.value, spec)
    if math.isnan(number):
        return Finding(name, "failure", tag.complaint(tag.value))
    if written and tag.obstacle:
        return Finding(name, "failure", f"{tag.obstacle.rstrip('.')}, or set write_back = false.")
    if tag.resolution and not math.isclose(
        number, round(number / tag.resolution) * tag.resolution, rel_tol=FLOAT32_PRECISION
    ):
        message = f"{tag.label} holds {number:g}, which is no multiple of {tag.resolution:g}. Check its resolution."
        return Finding(name, "warning", message)
    if tag.role == "auto" and number and (tag.name(tag.raw(tag.value)) or "").casefold() in MANUAL_WORDS:
        return Finding(name, "warning", f"{tag.shown(tag.value)} counts as automatic. Check auto_values.")
    if written and tag.role != "commit" and 0 < COARSE_STEP * abs(number) < tag.step:
        message = f"{tag.label} holds {number:g} in steps of {tag.step:g}, too coarse for tuning. Check its scale."
        return Finding(name, "warning", message)
    if tag.role == "u" and loop and loop.output_limits and not _within(number, *loop.output_limits):
        message = f"the output is {number:g}, outside output_limits. Correct the limits, or the tag's scale."
        return Finding(name, "failure", message)
    meaning = f" = {number:g}" if tag.scale != 1 else ""
    if is_mode(tag.role):
        meaning = " = automatic" if number else " = manual"
    return Finding(name, "ok", f"{tag.type_name}, {tag.shown(tag.value)}{meaning}{', writable' if written else ''}")


def _within(value: float, low: float, high: float) -> bool:
    slack = LIMIT_SLACK * (high - low)
    return low - slack <= value <= high + slack


def _commit(spec: LoopTags, survey: Survey) -> Iterator[Finding]:
    found = survey.also_loaded[spec.name]
    names = compared(spec, found).keys()
    if obstacle := commit_obstacle(spec, found):
        yield Finding("commit", "failure" if spec.writable else "warning", obstacle)
    elif names:
        yield Finding("commit", "ok", f"would leave {', '.join(names)} as they are")
    if unseen := [name for name in spec.also_loaded if name not in names and name not in LATER_MEMBERS]:
        message = (
            f"also loads {', '.join(unseen)}, which the server does not show beside both the running and the staged "
            "gains. Publish them there, or see for yourself before each approval that the two sets agree."
        )
        yield Finding("commit", "warning", message)


def _unseen_modes(spec: LoopTags, tags: Found) -> Iterator[Finding]:
    if unseen := [str(tag.sibling) for role, tag in spec.further_mode_tags.items() if role not in tags]:
        message = (
            f"does not show every way out of automatic, and the server has no {' or '.join(unseen)} beside it. "
            "Publish what is missing, or give a tag that is true only while the block controls."
        )
        yield Finding("tag auto", "warning", message)


def _hazards(spec: LoopTags, nodes_per_write: int) -> Iterator[Finding]:
    if spec.writable and not spec.staged and len(spec.gains) > nodes_per_write:
        message = (
            f"the server's MaxNodesPerWrite is {nodes_per_write}, so the block will run on a mix of old and new gains "
            "between two requests. Raise that limit, or give the loop staging tags."
        )
        yield Finding("write", "warning", message)
    if spec.writable and any(tag.node.startswith("ns=") for tag in {**spec.gains, **spec.staging}.values()):
        message = (
            "a gain's id starts with ns=, which can name another loop's tag after a program download. "
            "Use the nsu= ids that `vrft-agent browse` prints."
        )
        yield Finding("write", "warning", message)


def _omissions(loop: LoopConfig, tags: Found) -> Iterator[Finding]:
    if loop.design.experiment != "closed-loop":
        return
    if "auto" not in tags:
        yield Finding("tag auto", "warning", "is not given, so manual mode must be guessed. Add it if the PLC has one.")
    if not loop.output_limits:
        yield Finding("output_limits", "warning", "are not given, so saturation must be guessed. Add them.")
