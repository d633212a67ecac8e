"""Where to run the simulation: first from a space alone, and then from a model."""

from ..data.space.inputs import Categorical, Integer, Real
from ..data.space.space import Space
from .first import latin_hypercube
from .sequential import next_runs

__all__ = ["Categorical", "Integer", "Real", "Space", "latin_hypercube", "next_runs"]
