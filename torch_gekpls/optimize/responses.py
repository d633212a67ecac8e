"""The results of runs, as told or from the constraints' own functions, checked and in one shape."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.checks import ArrayLike
from .problem import Nonlinear, numbers, shaped


def read_runs(
    nonlinear: Sequence[Nonlinear],
    designs: Tensor,
    value: ArrayLike,
    gradient: ArrayLike,
    constraints: ArrayLike,
    jacobian: ArrayLike,
) -> tuple[Tensor, Tensor, list[int] | None]:
    """Responses (n, 1 + m), Jacobians (n, 1 + m, d), and each constraint's size if it is known."""
    n, d = designs.shape
    values = shaped("value", numbers("value", value), n)
    sound = values.isfinite()
    lost = designs.new_full((n, 1), torch.nan), designs.new_full((n, 1, d), torch.nan), None
    if not sound.any():
        return lost
    gradients = shaped("gradient", numbers("gradient", gradient), n, 1, d)
    if constraints is None and jacobian is None:
        for constraint in nonlinear:
            constraint.require_functions("give tell its values, as constraints and jacobian")
        runs = [
            _evaluated(nonlinear, x) if ok else None for x, ok in zip(designs, sound, strict=True)
        ]
        if not (whole := [run for run in runs if run is not None]):
            return lost
        sizes, some_values, some_rows = whole[0]
        if any(run[0] != sizes for run in whole):
            raise ValueError("the constraints give more values for some runs than for others")
        others = torch.stack([run[1] if run else some_values * torch.nan for run in runs])
        rows = torch.stack([run[2] if run else some_rows * torch.nan for run in runs])
    else:
        others = numbers("constraints", constraints)
        others = shaped("constraints", others, n, others.numel() // n)
        if others.numel() and not others.isfinite().all(1).any():
            return lost
        sizes = _sizes(nonlinear, others.shape[1])
        rows = shaped("jacobian", numbers("jacobian", jacobian), n, sum(sizes), d)
    responses = torch.cat([values[:, None], others], 1)
    return responses, torch.cat([gradients, rows], 1), sizes


def _evaluated(
    nonlinear: Sequence[Nonlinear], x: Tensor
) -> tuple[list[int], Tensor, Tensor] | None:
    """Each constraint's count of values, those values and their Jacobian; None for a failure."""
    values, rows = [x.new_empty(0)], [x.new_empty(0, len(x))]
    for constraint in nonlinear:
        assert constraint.function and constraint.jacobian
        own = numbers(f"the value of {constraint.name}", constraint.function(x.numpy().copy()))
        if not own.isfinite().all():
            return None
        name = f"the Jacobian of {constraint.name}"
        slopes = numbers(name, constraint.jacobian(x.numpy().copy()))
        values.append(own.flatten())
        rows.append(shaped(name, slopes, own.numel(), len(x)))
    return [len(own) for own in values[1:]], torch.cat(values), torch.cat(rows)


def _sizes(nonlinear: Sequence[Nonlinear], total: int) -> list[int]:
    """Share `total` values out. One constraint with single limits may take any number."""
    sizes = [len(constraint.limits.lower) for constraint in nonlinear]
    if sizes.count(1) == 1 and total > sum(sizes):
        sizes[sizes.index(1)] += total - sum(sizes)
    if sum(sizes) != total:
        raise ValueError(
            f"constraints has {total} values for a run, but the nonlinear constraints have "
            f"{sum(sizes)} limits; give each constraint one limit for each of its values"
        )
    return sizes
