"""The configuration: its sections, and how a file and the environment become one."""

from onlinesci.config.load import load_config, make_config
from onlinesci.config.schema import Config

__all__ = ["Config", "load_config", "make_config"]
