"""One `[signals.NAME]` table: a measured value that belongs to no loop, and may be a load on some."""

from vrft_agent.agent.config.tags import TagKey
from vrft_agent.agent.config.values import Duration, KeyProblem, Table, Text


class SignalConfig(Table):
    plc: Text
    tag: TagKey
    description: Text | None = None
    area: Text | None = None
    group: Text | None = None
    sample_time: Duration | None = None

    def check(self) -> None:
        if self.tag.resolution:
            raise KeyProblem("is only for the tag of a gain; remove it.", "tag", "resolution")
