"""A loop's partners, by the configuration alone."""

from vrft_agent.agent.config import Config
from vrft_agent.tuning.terms.partner import Relation


def declared_partners(config: Config, name: str) -> dict[str, Relation]:
    """Its direct inner and outer loops, and the rest of its group as peers. Loops of one cascade are never peers."""
    loop, below = config.loops[name], config.inner_loops(name)
    partners: dict[str, Relation] = {}
    for other in config.partners(name):
        each = config.loops[other]
        if other == loop.inner:
            partners[other] = "inner"
        elif each.inner == name:
            partners[other] = "outer"
        elif loop.group and each.group == loop.group and other not in below and name not in config.inner_loops(other):
            partners[other] = "peer"
    return partners
