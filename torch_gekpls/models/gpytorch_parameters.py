"""A fit as the parameters and buffers of GPyTorch modules, which users train, edit and load."""

import math
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..data.runs import Layout, Runs
from ..kernels import KPLSGradKernel, KPLSKernel
from ..kernels.kpls import log_scale
from ..solvers.process import MOST_VARIANCE
from ..state.fit import ADDED_ENTRIES, Fit
from ..state.parameters import Parameters
from ..support.tensors import entries, with_entries
from .modules import ProcessVariance, TrendMean

# Where an entry of a fit lives. Any other has its own name, less "choices.". These are the keys of
# released `state_dict`s, so none may move.
_PLACES = {
    "weights": "covar_module.base_kernel.weights",
    "trust": "gradient_trust",
    "matern_share": "covar_module.base_kernel.matern",
    "gaussian_rate": "covar_module.base_kernel.gaussian_rate",
    "input_transform.floors": "lens.log_floors",
    "input_transform.powers": "lens.powers",
    "input_transform.gains": "lens.gains",
    "levels": "mean_module.levels",
    "coefficients": "mean_module.coefficients",
    "learned": "likelihood.learned",
    "parameters.theta": "covar_module.base_kernel.raw_theta",
    "parameters.noise": "likelihood.raw_noise",
    "parameters.variance": "covar_module.raw_outputscale",
}
# These keep their shape, where the others have the trials and outputs as leading dimensions.
_FLAT = (
    "input_transform.",
    "scaling.",
    "discrepancy.",
    "network.",
    "coupling.",
    "extrapolation.",
    "fitted",
    "choices.runs_",
    "choices.inducing_points",
)
_MOST_LOG_VARIANCE = math.log(MOST_VARIANCE) + 1e-9


def attach(model: Any, runs: Runs, fit: Fit) -> None:
    """Give a model that has its likelihood the other modules, holding `fit`."""
    layout, shape = runs.layout, runs.layout.batch_shape
    with torch.device(runs.X.device):  # GPyTorch's constraints take no device argument
        kernel = (KPLSKernel if runs.dy is None else KPLSGradKernel)(
            ard_num_dims=fit.parameters.theta.shape[-1], batch_shape=shape
        )
        scale = ProcessVariance(kernel, outputscale_constraint=log_scale(), batch_shape=shape)
    for parameter in scale.parameters():
        parameter.data = parameter.data.double()
    for part in ("lens", "scaling", "discrepancy", "network", "coupling", "extrapolation"):
        setattr(model, part, nn.Module())
    model.covar_module = scale
    model.mean_module = TrendMean(layout.per_fit(fit.coefficients))
    write(model, layout, fit, {})


def write(model: Any, layout: Layout, fit: Fit, held: dict[str, Any]) -> None:
    """Put `fit` in the modules, but for the entries that they have `held` already."""
    for name, value in entries(fit).items():
        if name in held and value is held[name]:
            continue
        module, leaf = _place(model, name)
        if value is not None:
            value = value.clone() if name.startswith(_FLAT) else layout.per_fit(value)
        if (constraint := _own_constraint(module, leaf)) is not None:
            value = constraint.inverse_transform(value.exp())
        if leaf in module._parameters:  # in place, since an optimizer may hold it
            getattr(module, leaf).data.copy_(value)
        else:
            module._buffers[leaf] = value if value is None else value.contiguous()
    model.likelihood.expose_noise()


def read(model: Any, layout: Layout, last: Fit) -> Fit:
    """A copy of what the modules hold now."""
    found = {name: _value(model, layout, name) for name in entries(last)}
    copies = {name: x if x is None else x.detach().clone() for name, x in found.items()}
    fit = with_entries(last, copies)
    return replace(fit, parameters=_reflected(fit.parameters))


def read_parameters(model: Any, layout: Layout) -> Parameters:
    """Differentiably."""
    names = (f"parameters.{entry.name}" for entry in fields(Parameters))
    return _reflected(Parameters(*(_value(model, layout, name) for name in names)))


def add_newer_entries(model: Any, saved: dict[str, Tensor], prefix: str) -> None:
    """Complete a `state_dict` from a release that had fewer entries."""
    if prefix + "calibration" not in saved:
        return
    for name, (_, neutral) in ADDED_ENTRIES.items():
        if (own := getattr(*_place(model, name))) is not None:
            saved.setdefault(prefix + _PLACES.get(name, name), torch.full_like(own, neutral))


def make_room(model: Any, saved: dict[str, Tensor], prefix: str) -> None:
    """Give the entries whose size is fitted too the size that they have in a `state_dict`."""
    for name in ("inducing_points", "network.first", "network.hidden", "network.last"):
        module, leaf = _place(model, name)
        if (own := module._buffers[leaf]) is not None and prefix + name in saved:
            module._buffers[leaf] = own.new_empty(saved[prefix + name].shape)


def is_customised(model: Any) -> bool:
    """Whether the user added priors or constraints, or froze parameters."""
    return (
        any(_own_constraint(*_place(model, name)) is not None for name in _PLACES)
        or not all(parameter.requires_grad for parameter in model.parameters())
        or next(model.named_priors(), None) is not None
    )


def _place(model: Any, name: str) -> tuple[Any, str]:
    *path, leaf = _PLACES.get(name, name.removeprefix("choices.")).split(".")
    for step in path:
        model = model._modules[step]
    return model, leaf


def _value(model: Any, layout: Layout, name: str) -> Any:
    module, leaf = _place(model, name)
    value = getattr(module, leaf)
    if (constraint := _own_constraint(module, leaf)) is not None:
        value = constraint.transform(value).log()
    return value if value is None or name.startswith(_FLAT) else layout.flat(value)


def _own_constraint(module: Any, leaf: str) -> Any:
    """A constraint of the user's, under which the raw parameter is no longer a logarithm."""
    constraint = module._modules.get(f"{leaf}_constraint")
    plain = type(constraint).__name__ == "Positive" and constraint._transform is torch.exp
    return None if plain else constraint


def _reflected(parameters: Parameters) -> Parameters:
    """A user's optimizer meets the same limit as `fit`; a reflection leaves it no plateau."""
    variance = parameters.variance
    return replace(parameters, variance=variance.minimum(2 * _MOST_LOG_VARIANCE - variance))
