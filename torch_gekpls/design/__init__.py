"""Where to run the simulation: first from bounds alone, and then from a model."""

from .first import latin_hypercube
from .sequential import next_runs

__all__ = ["latin_hypercube", "next_runs"]
