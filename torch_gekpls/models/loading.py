"""Opens saved models."""

from __future__ import annotations

import torch

from ..io.archive import read_archive
from ..support.files import PathLike
from ..support.tensors import plain_tensors
from .automatic import AutoGEK
from .many_points import InducingGEK
from .named import GEKPLS, KPLS, KPLSK, DirectGEK, IndirectGEK, Kriging
from .saving import import_model
from .surrogate import Surrogate

_MODELS: dict[str, type[Surrogate]] = {
    model.__name__: model
    for model in (Kriging, KPLS, KPLSK, IndirectGEK, DirectGEK, GEKPLS, AutoGEK, InducingGEK)
}


@plain_tensors()
def load(
    path: PathLike, *, device: torch.device | str = "cpu", memory_limit_gb: float | None = None
) -> Surrogate:
    """Open a file that `model.save` wrote. No code from the file is run."""
    header, tensors = read_archive(path)
    if header.get("model") not in _MODELS:
        raise ValueError(f"{path} holds a {header.get('model')}, which needs a newer torch-gekpls")
    tensors = {name: tensor.to(device) for name, tensor in tensors.items()}
    try:
        return import_model(_MODELS[header["model"]], header, tensors, memory_limit_gb)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: it lacks, or has an unknown, entry {error}") from None
