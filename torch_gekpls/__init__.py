"""Gradient-enhanced kriging in PyTorch and GPyTorch."""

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
