"""A fitted model as an OpenMDAO component, and the optimiser as a driver. Needs that extra."""

from ..support.reporting import import_extra

import_extra("openmdao", "openmdao")
from .component import SurrogateComp  # noqa: E402
from .driver import GEKDriver  # noqa: E402

__all__ = ["GEKDriver", "SurrogateComp"]
