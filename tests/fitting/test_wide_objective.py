from dataclasses import replace

import pytest
import torch

from tests.helpers import uniform
from torch_gekpls.data.observations import Observations, Sites
from torch_gekpls.fitting.discrepancy import Discrepancy
from torch_gekpls.fitting.objective import Family, Objective
from torch_gekpls.fitting.parameters import Parameters
from torch_gekpls.fitting.wide_objective import WideObjective
from torch_gekpls.kernels.profiles import GAUSSIAN, Profile
from torch_gekpls.kernels.trends import Trend

TRIALS, BLOCKS, N, D = 3, 2, 4, 13


def blocks(gaps=False, known_noise=False):
    B = TRIALS * BLOCKS
    points = uniform(B * N, D, seed=1).view(B, N, D) - 0.5
    total = points.sum(-1) / 2
    targets = torch.cat([total.sin()[:, None], total.cos()[:, None] / 2 + points.mT**3], 1)
    seen = torch.ones_like(targets, dtype=torch.bool)
    if gaps:
        seen[:, 0, 1:3] = seen[::2, 3, 0] = seen[1, 1:, 2] = False
    sites = Sites(points, torch.arange(D)[:, None].expand(B, D, N), seen if gaps else None)
    return Observations(sites, targets * seen, 0.01 * targets.square() if known_noise else None)


@pytest.mark.parametrize("scale", [-5.0, -1.0, 2.0])
@pytest.mark.parametrize(("gaps", "known_noise"), [(False, False), (True, False), (True, True)])
def test_it_is_the_dense_restricted_likelihood(scale, gaps, known_noise):
    observations, precision = blocks(gaps, known_noise), uniform(TRIALS, D, seed=2) + 0.1
    learned = torch.tensor([[0, 0, 0], [1, 1, 1], [0, 1, 0]]).bool()
    family = Family(
        None, Profile(torch.tensor([0, 0.4, 1]).double()), Trend.at(torch.arange(3)), learned
    )
    if gaps:
        family = replace(family, value_terms=Discrepancy(precision[:, 0], precision).terms())
    wide = WideObjective.of_blocks(observations, family, BLOCKS)
    dense = Objective.of(observations, family, BLOCKS, restricted=True)
    assert isinstance(wide, WideObjective)
    parameters = Parameters.starting_at(precision).shifted(scale)
    found, expected = (one.value_and_gradient(parameters.vector()) for one in (wide, dense))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)
    others = torch.stack([observations.targets, observations.targets.square()], -1)
    found, expected = (one.misfits(parameters, others) for one in (wide, dense))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)


def test_an_input_that_cannot_fix_its_own_trend_is_left_to_the_dense_form():
    observations = blocks()
    observations.sites.points[0, :, 0] = 0.3
    family = Family(None, GAUSSIAN, Trend.at(torch.full((TRIALS,), 2)), None)
    assert type(WideObjective.of_blocks(observations, family, BLOCKS)) is Objective
