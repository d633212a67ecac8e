"""Test functions, sampling plans and error measures."""

from torch import Tensor

from ..support.checks import integer, one_of
from .analytic import SCALABLE
from .engineering import ENGINEERING
from .problem import Problem, box

__all__ = ["NAMES", "Problem", "get_problem", "nrmse", "relative_error"]

NAMES = (*SCALABLE, *ENGINEERING)


def get_problem(name: str, d: int | None = None) -> Problem:
    """The problem of this name; `d` is needed for those that have any number of inputs."""
    if one_of("name", name, NAMES) in SCALABLE:
        function, span = SCALABLE[name]
        return Problem(name, function, box(*[span] * integer("d", d, 1)))
    function, ranges = ENGINEERING[name]
    if d not in (None, len(ranges)):
        raise ValueError(f"d is {d}, but {name} has {len(ranges)} inputs")
    return Problem(name, function, box(*ranges))


def relative_error(predicted: Tensor, actual: Tensor) -> Tensor:
    """The paper's RE, `‖predicted - actual‖ / ‖actual‖`, over the last axis."""
    return (predicted - actual).norm(dim=-1) / actual.norm(dim=-1)


def nrmse(predicted: Tensor, actual: Tensor) -> Tensor:
    """The RMSE over the standard deviation of `actual`, which a large mean does not flatter."""
    return (predicted - actual).square().mean(-1).sqrt() / actual.std(-1, correction=0)
