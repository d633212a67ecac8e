"""`gk.load`."""

import inspect
from dataclasses import asdict, replace
from typing import Any

import torch

from ..io.archive import read_archive
from ..io.formats import Saved
from ..support.files import PathLike
from ..support.reporting import silenced
from ..support.tensors import plain_tensors
from .coarse import Level
from .entry import AutoGEK, FieldGEK, InducingGEK, PatchedGEK
from .named import GEKPLS, KPLS, KPLSK, DirectGEK, IndirectGEK, Kriging
from .surrogate import Surrogate, adopt, current, kind_of

_NAMED = (Kriging, KPLS, KPLSK, IndirectGEK, DirectGEK, GEKPLS)
_KINDS = (*_NAMED, AutoGEK, FieldGEK, PatchedGEK, InducingGEK)
_MODELS: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}


@plain_tensors()
def load(
    path: PathLike, *, device: torch.device | str = "cpu", memory_limit_gb: float | None = None
) -> Surrogate:
    """Open a file that `model.save` wrote. No code from the file is run."""
    version, header, tensors = read_archive(path)
    saved = Saved(version, header, {name: tensor.to(device) for name, tensor in tensors.items()})
    return _opened(saved, path, memory_limit_gb)


def _opened(saved: Saved, path: PathLike, memory_limit_gb: float | None) -> Surrogate:
    if (kind := _MODELS.get(name := saved.header.get("model", ""))) is None:
        raise ValueError(f"{path} holds a {name}, which needs a newer torch-gekpls")
    try:
        runs, settings = saved.runs(), saved.settings()
        if memory_limit_gb is not None:
            settings = replace(settings, memory_limit_gb=memory_limit_gb).checked(runs.X.shape[-1])
        # The model's own constructor names its parts, and takes checked runs in place of X.
        offered = asdict(settings) | {
            **{"runs": runs, "settings": settings, "X": runs, "y": runs.y, "dy": runs.dy},
            "noise": "learn" if settings.learn_noise else None,
            "gradient_noise": "learn" if settings.learn_gradient_noise else None,
        }
        with silenced():  # the doubts about these runs were raised when they were new
            model = kind(**{name: offered.get(name) for name in inspect.signature(kind).parameters})
        blank = current(model)
        if (nested := saved.coarse()) is not None:
            coarse = _opened(nested, path, memory_limit_gb)
            blank = blank.with_coarse(Level.under(runs, kind_of(coarse), current(coarse)))
        adopt(model, saved.restored(blank))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: it lacks, or has an unknown, entry {error}") from None
    return model.eval()
