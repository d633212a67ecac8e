"""Minimisation with gradients and constraints, in as few runs as a local kriging model allows."""

from .optimizer import Optimizer
from .scipy_method import minimize

__all__ = ["Optimizer", "minimize"]
