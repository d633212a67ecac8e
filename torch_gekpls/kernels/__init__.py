"""GPyTorch kernels for use in any ExactGP."""

from .kpls import KPLSKernel
from .kpls_grad import KPLSGradKernel

__all__ = ["KPLSGradKernel", "KPLSKernel"]
