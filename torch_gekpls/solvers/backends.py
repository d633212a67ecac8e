"""The kinds of solver, and which suits which size."""

from .dense import Dense
from .inducing.solver import Inducing
from .matrix_free.backend import MatrixFree
from .patches.solver import Patches
from .protocols import Backend, Size

# In order of preference.
BACKENDS = {backend.name: backend for backend in (Dense(), MatrixFree(), Patches(), Inducing())}


def solver_names(exact: bool) -> list[str]:
    return ["auto", *(name for name, backend in BACKENDS.items() if backend.exact or not exact)]


def choose_backend(size: Size, limit_gb: float, exact: bool) -> Backend:
    return suited_backends(size, limit_gb, exact)[0]


def suited_backends(size: Size, limit_gb: float, exact: bool) -> list[Backend]:
    """Those that suit the size, or else the last that can take the data at all."""
    able: list[Backend] = [one for one in BACKENDS.values() if one.exact or not exact]
    able = [backend for backend in able if size.slots > 1 or not backend.needs_gradients]
    return [backend for backend in able if backend.suits(size, limit_gb)] or able[-1:]
