"""Gradient-enhanced kriging in PyTorch and GPyTorch."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .kernels import KPLSGradKernel, KPLSKernel
    from .models.entry import fit
    from .models.loading import load
    from .models.named import GEKPLS, KPLS, KPLSK, DirectGEK, IndirectGEK, Kriging

__version__ = "0.1.0"
__all__ = [
    "GEKPLS",
    "KPLS",
    "KPLSK",
    "DirectGEK",
    "IndirectGEK",
    "KPLSGradKernel",
    "KPLSKernel",
    "Kriging",
    "fit",
    "load",
]
_HOMES = dict.fromkeys(__all__, "models.named") | {"fit": "models.entry", "load": "models.loading"}
_HOMES |= dict.fromkeys(["KPLSGradKernel", "KPLSKernel"], "kernels")


def __getattr__(name: str) -> Any:
    """Imports torch at first use, so that the command's --help need not wait for it."""
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f".{name}", __name__):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
