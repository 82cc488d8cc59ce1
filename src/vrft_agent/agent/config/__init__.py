"""The configuration file: `load_config(path)` checks all of it and returns a frozen `Config`."""

from vrft_agent.agent.config.loop import LoopConfig
from vrft_agent.agent.config.plc import PlcConfig
from vrft_agent.agent.config.reading import load_config
from vrft_agent.agent.config.signal import SignalConfig
from vrft_agent.agent.config.site import Config
from vrft_agent.agent.config.tags import Tag

__all__ = ["Config", "LoopConfig", "PlcConfig", "SignalConfig", "Tag", "load_config"]
