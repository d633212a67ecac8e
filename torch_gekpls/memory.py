"""The default memory limit, under the name by which programs of the first release import it."""

from .support.memory import default_limit_gb

__all__ = ["default_limit_gb"]
