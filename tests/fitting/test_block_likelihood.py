"""The posterior behind `gk.fit`, against autograd's kernel and finite differences."""

import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import close, data, uniform, universal_kriging
from torch_gekpls.data.checking import check_runs
from torch_gekpls.fitting.automatic.gradients.conditional import GradientConditional
from torch_gekpls.fitting.automatic.gradients.discrepancy import DiscrepancyLikelihood
from torch_gekpls.fitting.automatic.transforms.likelihood import TransformLikelihood
from torch_gekpls.fitting.automatic.transforms.search import free_parameters
from torch_gekpls.fitting.automatic.transforms.transform import Transform
from torch_gekpls.fitting.likelihood.block_likelihood import BlockLikelihood
from torch_gekpls.fitting.likelihood.blocks import Blocks
from torch_gekpls.fitting.likelihood.scoring import FisherScoring
from torch_gekpls.fitting.likelihood.search import ModelSpec, Search


def searched(kind, level=1):
    """Two trials of two blocks, with inputs of either sign, at parameters that all matter."""
    X, y, dy = data(10, 7 if kind == "projected" else 3, trials=(2,))
    X = X + 0.1
    X[..., 1], dy[..., 1] = -X[..., 1], -dy[..., 1]
    if kind == "gaps":
        dy[0, 2] = dy[1, 3, 0] = torch.nan
    known = {"noise": 1e-3, "gradient_noise": 0.1 * uniform(2, 10, 3)} if kind == "gaps" else {}
    runs = check_runs(X, y, None if kind == "values" else dy, **known)
    start = Transform.identity(runs, torch.ones_like(X[:, :1]))
    start.powers[0] = 0
    blocks = Blocks(torch.arange(10).view(1, 2, 5).repeat(2, 1, 1), kind == "projected")
    noises = torch.ones(2, 3, dtype=torch.bool)
    spec = ModelSpec(torch.tensor([level, 0]), noises, ~noises, rotates=True)
    search = Search.afresh(start.observed(runs)[1], blocks, spec)
    parameters = search.starts()[1] | {"noise": -4 + 0 * noises.double()}
    parameters |= {"powers": 0 * X[:, 0], "tilt": 0 * X[:, 0, :1]}
    parameters["gain"] = parameters["tilt"]
    moved = {name: x + uniform(*x.shape, seed=len(name)) for name, x in parameters.items()}
    free = free_parameters(runs, start, search)
    return search, TransformLikelihood(runs, start, search, free), moved


def differences(function, parameters, names):
    columns = []
    for name in names:
        for step in 1e-5 * torch.eye(parameters[name].shape[1], dtype=torch.float64):
            up, down = (function(parameters | {name: parameters[name] + x}) for x in (step, -step))
            columns.append((up - down) / 2e-5)
    return torch.stack(columns, -1)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("kind", ["gradients", "gaps", "values", "projected"])
def test_the_gradient_is_that_of_the_loss(kind, level):
    search, transforms, parameters = searched(kind, level)
    names = [*search.free, *transforms._free]
    assert {"tilt", "shapes", "noise"} < set(names)
    assert ("powers" in names) == (kind != "projected")
    expected = differences(lambda x: transforms(x)[0], parameters, names)
    close(transforms(parameters)[1]()[0], expected, 1e-5)


@pytest.mark.parametrize("kind", ["gradients", "gaps", "values", "projected"])
def test_the_information_is_the_formula_written_out(kind):
    search, transforms, parameters = searched(kind)
    names, at = [*search.free, *transforms._free], transforms.transformed(parameters).at

    def parts(parameters):
        """K, and y less the trend with its coefficients held."""
        own = transforms.transformed(parameters).at
        factor, trend = own.factor.tril(), own._basis() @ at.regression.coefficients
        left = own.data.observations.targets.flatten(1)[..., None] - trend
        return torch.cat([factor @ factor.mT * own.variance[..., None], left], -1)

    here, changes = parts(parameters), differences(parts, parameters, names)
    inverse, F = torch.linalg.inv(here[..., :-1]), at._basis()
    P = inverse - inverse @ F @ torch.linalg.pinv(F.mT @ inverse @ F) @ F.mT @ inverse
    dy = changes[:, :, -1]
    u = (changes[:, :, :-1] * (P @ here[..., -1:])[:, None]).sum(2) - dy
    expected = search.data.blocks.total(u.mT @ P @ u + dy.mT @ P @ dy) / 2
    close(transforms(parameters)[1]()[1], expected, 1e-4)


def test_the_loss_and_the_held_out_errors_are_those_of_autograds_kernel():
    search, _, parameters = searched("gradients")
    at = BlockLikelihood(search.data, parameters)
    share, rate = parameters["matern_odds"][0].sigmoid(), parameters["gaussian_rate"][0].exp()
    noise, variance, loss = parameters["noise"][0].exp(), parameters["variance"][0].exp(), 0
    for block in range(2):
        x, metric = at.points[block], at.metric[block]

        def kernel(a, b, metric=metric):
            s = (a - b) @ metric @ (a - b) / 2
            r = (10 * s).sqrt()
            return (share * (1 + r + r**2 / 3) * (-r).exp() + (1 - share) * (-rate * s).exp())[0]

        def lifted(function):
            return lambda a: torch.cat(
                [function(a)[None], torch.func.jacrev(function)(a).movedim(-1, 0)]
            )

        def pair(a, b):
            return lifted(lambda a: lifted(lambda b: kernel(a, b))(b))(a)

        curvature = share * 5 / 3 + (1 - share) * rate
        slopes = curvature * metric * (1 + noise[2]) + noise[1] * torch.eye(3)
        own = torch.block_diag(1 + noise[:1, None], slopes)
        rows = [[own if i == j else pair(x[i], x[j]) for j in range(5)] for i in range(5)]
        K = torch.cat([torch.cat(row, 1) for row in rows]) * variance
        F = torch.cat([lifted(lambda a: torch.cat([a.new_ones(1), a]))(point) for point in x])
        y = search.data.observations.targets[block].T.flatten()
        inverse = torch.linalg.inv(K)
        left = y - F @ torch.linalg.solve(F.T @ inverse @ F, F.T @ inverse @ y)
        loss += (left @ inverse @ left + K.logdet() + (F.T @ inverse @ F).logdet()) / 2
        mean = universal_kriging(K[4:, 4:], F[4:], y[4:], K[4:, :1], F[:1], K[:1, :1])[0]
        close(at.held_out()[0][0, 5 * block], y[0] - mean[0], 1e-7)
    close(at.loss[0], loss, 1e-7)


def test_derivatives_across_a_blocks_span_say_nothing_of_its_values():
    search, _, parameters = searched("projected", level=0)
    parameters["noise"][:, 1:] = -200
    blocks = replace(search.data.blocks, is_projected=False)
    whole = Search.afresh(search.rotated.source, blocks, search.spec)
    errors = [BlockLikelihood(one.data, parameters).held_out()[0] for one in (search, whole)]
    close(*errors, 1e-7)


def test_the_discrepancys_likelihood_and_gradient_are_those_of_its_normal_law():
    x, root = uniform(1, 12, 2), uniform(1, 12, 12, seed=1)
    values, mean = (3 * x).sin().sum(-1), (2 * x).sin().sum(-1)
    parts = x, x[..., 0] >= 0, values, mean, 0.01 * root @ root.mT, 1 + uniform(1, 3, 2, seed=2)
    known = 0.01 * uniform(1, 12, seed=3)
    likelihood = DiscrepancyLikelihood(GradientConditional(*parts, known), x[:, 0, 0] >= 0)
    widths = {"conditional_scale": 1, "value_noise": 1, "discrepancy": 1}
    widths |= {"discrepancy_shapes": 3, "discrepancy_scales": 2}
    parameters = {name: uniform(1, width, seed=len(name)) for name, width in widths.items()}

    def dense(parameters):
        scale, noise, size, shapes = (part[0] for part in likelihood.parts(parameters))
        r = math.sqrt(5) * torch.cdist(*[x[0] * shapes.sum(0).sqrt()] * 2)
        K = scale * parts[4][0] + noise * torch.eye(12) + size * (1 + r + r**2 / 3) * (-r).exp()
        K = K + known[0].diag()
        inverse = torch.linalg.inv(K + likelihood._gain_spread.square() * mean.T @ mean)
        left = (values - mean)[0]
        left = left - (inverse @ left).sum() / inverse.sum()
        return ((left @ inverse @ left - inverse.logdet() + inverse.sum().log()) / 2)[None]

    found = likelihood(parameters)
    close(found[0], dense(parameters), 1e-7)
    close(found[1]()[0], differences(dense, parameters, widths), 1e-6)


def test_scoring_finds_each_trials_own_bounded_minimum_with_a_rough_curvature():
    centres = 14 * uniform(20, 4) - 7
    vector, limit = torch.zeros_like(centres), torch.full_like(centres, 5.0)

    def bowls():
        away = vector - centres
        return (away.exp() - away).sum(-1), lambda: (away.expm1(), 1.5 * away.exp().diag_embed())

    optimizer = FisherScoring(vector, -limit, limit, limit / 2, 1e-12 + 0 * limit[:, 0])
    for _ in range(60):
        optimizer.step(bowls)
    close(optimizer.best, centres.clamp(-5, 5), 1e-4)
