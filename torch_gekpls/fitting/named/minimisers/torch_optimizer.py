"""Drives a user's torch optimizer with the concentrated likelihood."""

from collections.abc import Callable, Iterable

import torch
from gpytorch import Module
from torch import Tensor

from ..objective import Objective

OptimizerLike = torch.optim.Optimizer | Callable[[Iterable[Tensor]], torch.optim.Optimizer]
_STALL = 1e-10
_PATIENCE = 10


def default_optimizer(parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
    return torch.optim.LBFGS(list(parameters), line_search_fn="strong_wolfe")


def run_optimizer(
    module: Module,
    vector: Callable[[], Tensor],
    objective: Objective,
    optimizer: OptimizerLike,
    steps: int,
) -> None:
    """Optimise the module's own parameters, so that its priors and constraints apply."""
    if not isinstance(optimizer, torch.optim.Optimizer):
        parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        optimizer = optimizer(parameters) if callable(optimizer) else optimizer
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise ValueError(
            "optimizer must be a torch optimizer, or a callable that makes one from the "
            f"parameters; got {optimizer!r}"
        )
    held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    if not any(id(parameter) in held for parameter in module.parameters()):
        raise ValueError("optimizer holds none of this model's parameters")
    counts = objective.totals

    def closure() -> float:
        module.zero_grad()
        value, gradient = objective.value_and_gradient(vector().detach())
        with torch.enable_grad():
            penalty = value.new_zeros(())
            for _, owner, prior, read, _ in module.named_priors():
                log_prior = prior.log_prob(read(owner)).reshape(len(counts), -1).sum(1)
                penalty = penalty - (log_prior / counts).sum()
            ((vector() * gradient).sum() + penalty).backward()
        return float(value.sum() + penalty)

    last, stalls = torch.inf, 0
    for _ in range(steps):
        loss = optimizer.step(torch.no_grad()(closure))
        stalls = stalls + 1 if abs(loss - last) < _STALL else 0
        last = loss
        if stalls == _PATIENCE:
            break
    module.zero_grad()
