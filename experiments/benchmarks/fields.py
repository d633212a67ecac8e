"""`gk.fit` on many outputs at once, beside fits of some of them alone."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.design import latin_hypercube
from torch_gekpls.problems import nrmse

from ..machine import timed
from ..markdown import table
from .measure import in_new_process, with_peak_memory

_RUNS, _TEST_RUNS, _COMPARED = 100, 300, 10


def _weights(x: Tensor, count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.rand(x.shape[1], count, generator=generator, dtype=x.dtype)


def _curve(x: Tensor, s: Tensor) -> Tensor:
    a, b, c = ((x - 0.5) @ (_weights(x, 3) - 0.3) * 3 / x.shape[1] ** 0.5).T[..., None]
    return (1 + a / 2) * (-20 * (s - 0.5 - 0.15 * b) ** 2).exp() + 0.3 * (4 * s + 2 * c).sin()


def _front(x: Tensor, s: Tensor) -> Tensor:
    place = 0.5 + 0.25 * (2 * (x - 0.5) @ _weights(x, 1) ** 2).sin()
    return (1 + 0.3 * x[:, 1:2] * x[:, -1:]) * (20 * (s - place)).tanh() + 0.3 * (
        3 * s + x[:, :1]
    ).sin()


def _beam(x: Tensor, s: Tensor) -> Tensor:
    """The stress along a cantilever whose thickness is a smooth curve through the inputs."""
    knots = torch.linspace(0, 1, x.shape[1], dtype=x.dtype)
    thickness = (0.6 + x) @ (-(((s[:, None] - knots) * x.shape[1]) ** 2) / 2).softmax(1).T
    return (1.05 - s) / thickness**2 + 3 * ((1.05 - s) / thickness**3).cumsum(1) / len(s)


def _mixed(x: Tensor, s: Tensor) -> Tensor:
    """The curve in units from 1e-4 to 1e4, and then three unrelated outputs."""
    others = (
        (5 * x[:, 0] * x[:, 1]).sin(),
        1e6 * x[:, 2].exp() * x[:, 3],
        1 / (1 + x.square().sum(1)),
    )
    return torch.column_stack([_curve(x, s[3:]) * 10 ** (4 * (50 * s[3:]).sin()), *others])


FIELDS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "smooth curve": _curve,
    "moving front": _front,
    "beam stresses": _beam,
    "mixed units, 3 unrelated": _mixed,
}


def _measure(name: str, d: int, k: int) -> list:
    warnings.simplefilter("ignore")

    def field(x: Tensor) -> Tensor:
        return FIELDS[name](x, torch.linspace(0, 1, k, dtype=x.dtype))

    X, test = (latin_hypercube(n, [[0] * d, [1] * d], n) for n in (_RUNS, _TEST_RUNS))
    y, dy, actual = field(X), X.new_empty(_RUNS, k, d), field(test)
    for axis, step in enumerate(torch.eye(d, dtype=X.dtype)):
        dy[..., axis] = torch.func.jvp(field, (X,), (step.repeat(_RUNS, 1),))[1]
    some = [*range(k // 25, k, k // _COMPARED), *range(k - 3, k)[: 3 * (name.startswith("mixed"))]]
    gk.fit(X[:9], y[:9, 0], dy[:9, 0])  # the first call loads libraries
    (model, seconds), _, peak = with_peak_memory(lambda: timed(lambda: gk.fit(X, y, dy)))
    mean = model.predict(test)
    covered = ((mean - actual).square() <= 1.96**2 * model.predict_variance(test, True)).double()
    alone, times = zip(*(timed(partial(gk.fit, X, y[:, j], dy[:, j])) for j in some), strict=True)
    theirs = nrmse(torch.stack([one.predict(test) for one in alone]), actual.T[some])
    ours = nrmse(mean.T[some], actual.T[some])
    ratios = float(ours.mean() / theirs.mean()), float((ours / theirs).log().mean().exp())
    costs = seconds / statistics.mean(times), peak
    return [name, d, f"{k:,}", float(ours.mean()), *ratios, f"{covered.mean():.0%}", *costs]


def main() -> None:
    jobs = [*((name, 10, 200) for name in FIELDS), ("moving front", 20, 5000)]
    header = ["Field", "d", "Outputs", "Mean NRMSE", "Over alone", "Geometric mean of the ratios"]
    header += ["95% intervals cover", "Time over one output's", "Peak GB"]
    print(table(header, [in_new_process(_measure, *job) for job in jobs]))


if __name__ == "__main__":
    main()
