"""Names the parts of BoTorch that cannot take these models."""

from typing import Any, NoReturn

from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths


class Unsupported(UnsupportedError, NotImplementedError, ValueError):
    """A part of BoTorch that cannot work with these models."""


def _refuse_paths(*_: Any, **__: Any) -> NoReturn:
    raise Unsupported(
        "pathwise sampling needs BoTorch's own kernels, and cannot take a torch_gekpls model; use "
        "MaxPosteriorSampling, or posterior(X).rsample() at a set of points"
    )


def refuse_paths(*kinds: type) -> None:
    for dispatcher in (DrawMatheronPaths, DrawKernelFeaturePaths):
        dispatcher.register(kinds)(_refuse_paths)
