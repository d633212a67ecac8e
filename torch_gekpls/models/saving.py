"""A model as a header and named tensors, and back. docs/saving.md describes the format."""

from __future__ import annotations

from dataclasses import asdict, fields, replace
from typing import Any

from torch import Tensor

from ..data.runs import Layout, Runs
from ..support.reporting import warn
from .settings import Settings
from .state import Model, ModelState

# Stored together as "hyperparameters", whose meaning does not depend on GPyTorch's constraints.
_NOT_STATE = ("raw_theta", "raw_outputscale", "raw_noise", "prior")


def _state(model: ModelState) -> dict[str, Tensor]:
    return {
        name: value
        for name, value in model.state_dict().items()
        if not any(part in name for part in _NOT_STATE)
    }


def export_model(model: ModelState) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if next(model.named_priors(), None):
        warn("the model's priors are not saved, only the parameters that they led to")
    runs = model._runs
    kind = next(base for base in type(model).__mro__ if base.__module__.startswith("torch_gekpls."))
    header = {
        "model": kind.__name__,
        "settings": asdict(model._settings),
        "layout": asdict(runs.layout),
    }
    groups = {
        "runs": {field.name: getattr(runs, field.name) for field in fields(runs)},
        "state": _state(model),
        "solver": model._solver_tensors(),
    }
    tensors = {
        f"{group}/{name}": value
        for group, members in groups.items()
        for name, value in members.items()
        if isinstance(value, Tensor)
    }
    return header, tensors | {"hyperparameters": model._vector()}


def import_model(
    kind: type[Model],
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    memory_limit_gb: float | None,
) -> Model:
    def group(prefix: str) -> dict[str, Tensor]:
        return {
            name.removeprefix(prefix): value
            for name, value in tensors.items()
            if name.startswith(prefix)
        }

    layout: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in header["layout"].items()
    }
    settings = Settings(**header["settings"])
    if memory_limit_gb is not None:
        settings = replace(settings, memory_limit_gb=memory_limit_gb)
    model = kind.__new__(kind)
    model._setup(Runs(Layout(**layout), **group("runs/")), settings, quiet=True)
    saved = group("state/")
    model.load_state_dict(model.state_dict() | {name: saved[name] for name in _state(model)})
    model._set_vector(tensors["hyperparameters"])
    model._restore_solver(group("solver/"))
    return model.eval()
