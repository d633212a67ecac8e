"""Pictures of a fitted model, or of an optimisation. Needs the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the figure.
"""

from .front import plot_front
from .history import plot_history
from .model import plot_field, plot_importance, plot_summary, plot_validation
from .slices import plot_slice

__all__ = [
    "plot_field",
    "plot_front",
    "plot_history",
    "plot_importance",
    "plot_slice",
    "plot_summary",
    "plot_validation",
]
