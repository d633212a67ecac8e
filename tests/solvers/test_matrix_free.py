import pytest
import torch
from linear_operator import LinearOperator

import torch_gekpls as gk
from tests.helpers import KERNELS, TRENDS, close, data, uniform, wavy, with_gradient
from torch_gekpls.kernels.trend_rows import TrendRows
from torch_gekpls.kernels.trends import Trend
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import get_problem, nrmse
from torch_gekpls.solvers.linalg import add_diagonal
from torch_gekpls.solvers.matrix_free import conjugate_gradients
from torch_gekpls.solvers.matrix_free.operator import GradientKernelOperator
from torch_gekpls.solvers.matrix_free.preconditioner import NystromPreconditioner
from torch_gekpls.solvers.trend_system import TrendSystem


def gappy(device="cpu", n=20, d=4):
    X, y, dy = data(n, d, trials=(2,), device=device)
    dy[0, 3] = dy[0, 5, 1] = dy[1, :, 2] = torch.nan
    return X, y, dy


def both(*arrays, **options):
    dense = gk.DirectGEK(*arrays, solver="dense", **options)
    dense.covar_module.base_kernel.theta = 1.5
    free = gk.DirectGEK(*arrays, solver="matrix-free", **options)
    free.load_state_dict(dense.state_dict())
    return dense.eval(), free.eval()


@pytest.mark.parametrize("kernel", KERNELS)
def test_operator_is_the_dense_matrix(kernel, device):
    model = gk.DirectGEK(*gappy(device), kernel=kernel, gradient_noise="learn")
    observations, process, nugget = (
        current(model).observations,
        current(model).solver.process,
        model.nugget,
    )
    operator = GradientKernelOperator.of(observations, process, nugget)
    dense = add_diagonal(
        process.correlation(observations.sites, observations.sites),
        process.diagonal(observations, nugget).flatten(1),
    )
    assert isinstance(operator, LinearOperator)
    close(operator.to_dense(), dense, 1e-12)
    close(operator.diagonal(), dense.diagonal(0, 1, 2), 1e-12)
    close(operator[1] @ dense[0, 0], dense[1] @ dense[0, 0], 1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("noise", [None, 1e-3])
def test_mean_matches_and_covariance_bounds_the_dense_solver(kernel, trend, noise, device):
    dense, free = both(
        *gappy(device), kernel=kernel, trend=trend, noise=noise, gradient_noise=noise
    )
    Xq = uniform(12, 4, seed=1, device=device)
    close(free.predict(Xq), dense.predict(Xq), 1e-6)
    close(free.predict_gradient(Xq), dense.predict_gradient(Xq), 1e-6)
    assert current(free).solver.residual.max() < 1e-8
    bound, exact = free(Xq).covariance_matrix, dense(Xq).covariance_matrix
    assert torch.linalg.eigvalsh(bound - exact).min() > -1e-9
    close(free.predict_variance(Xq), bound.diagonal(0, 1, 2), 1e-6)
    assert (free.predict_variance(Xq) / dense.predict_variance(Xq)).median() < 4


def test_variance_is_differentiable_and_vanishes_at_the_data():
    X, y, dy = data(12, 3)
    model = both(X, y, dy, trend="linear", kernel="matern52")[1]
    Xq = uniform(2, 3, seed=1).requires_grad_()
    for function in (model.predict_variance, lambda x: model(x).covariance_matrix):
        assert torch.autograd.gradcheck(function, Xq, eps=1e-5, atol=1e-6)
        assert torch.autograd.gradgradcheck(function, Xq, eps=1e-5, atol=1e-5)
    _, variance, slope = with_gradient(model.predict_variance, X)
    assert variance.max() < 1e-9
    assert slope.isfinite().all()


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("gaps", [0, 1, 12])
def test_each_way_to_the_variance_is_the_error_of_its_own_weights(trend, gaps):
    X, y, dy = data(30, 5)
    dy[:, 4] = dy[7] = dy[:gaps, 1] = torch.nan
    model = both(X, y, dy, trend=trend, kernel="matern52", gradient_noise=1e-3)[1]
    Xq = uniform(30, 5, seed=1)
    direct = model.predict_variance(Xq[:1])
    close(model.predict_variance(Xq), model(Xq).covariance_matrix.diagonal(), 1e-7)
    close(model.predict_variance(Xq[:1]), direct, 1e-7)


def test_the_variance_is_tight_in_many_inputs():
    problem = get_problem("chain", 40)
    X, Xq = problem.sample(40), problem.sample(50, 1, "random")
    dense, free = both(X, *problem.value_and_gradient(X), kernel="matern52")
    for model in (dense, free):
        model.covar_module.base_kernel.theta = 0.005
    ratio = (free.predict_variance(Xq) / dense.predict_variance(Xq)).sqrt()
    assert 1 <= ratio.min() < ratio.max() < 1.2


def test_the_variance_has_no_steps_even_through_the_centre():
    X, y, dy = data(200, 12)
    model = gk.DirectGEK(X, y, dy, kernel="matern52", solver="matrix-free")
    model.covar_module.base_kernel.theta = 0.3

    def largest_change(count):
        line = X.mean(0) + torch.linspace(-0.3, 0.3, count, dtype=X.dtype)[:, None] * X[0]
        return model.predict_variance(line).diff().abs().max()

    assert largest_change(1601) < 0.3 * largest_change(401)


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("slopes", [True, False])
def test_the_trends_products_are_those_of_its_basis(level, slopes):
    observations = current(gk.DirectGEK(*gappy())).observations
    sites = (observations if slopes else observations.values()).sites
    trend = Trend.at(torch.tensor([level, max(level - 1, 0)]))
    rows, basis = TrendRows.of(trend, sites), trend.basis(sites)
    vectors, terms = uniform(2, 3, sites.slots, 20), uniform(2, 3, basis.shape[-1])
    close(rows.apply(terms).flatten(2), terms @ basis.mT, 1e-13)
    close(rows.adjoint(vectors), vectors.flatten(2) @ basis, 1e-13)
    close(rows.gram(), basis.mT @ basis, 1e-13)


@pytest.mark.parametrize("levels", [(1, 1), (2, 2), (2, 1), (2, 0)])
@pytest.mark.parametrize("singular", [False, True])
def test_a_trend_of_far_more_inputs_than_runs_is_solved_without_its_matrix(levels, singular):
    X, y, dy = data(6, 40, trials=(2,))
    dy[0, 3] = dy[1, 2, 5] = torch.nan
    if singular:  # only the values tell this input's terms
        dy[0, :, 7] = torch.nan
    sites = current(gk.DirectGEK(X, y, dy)).observations.sites
    trend = Trend.at(torch.tensor(levels))
    basis = trend.basis(sites)
    less = basis.mT @ torch.linalg.qr(uniform(2, sites.rows, 4) - 0.5).Q * 0.99
    system = TrendSystem(TrendRows.of(trend, sites), less)
    assert (system._own is None) == singular
    terms = uniform(2, 3, sites.rows, seed=1) @ basis
    close(system.solve(terms) @ (basis.mT @ basis - less @ less.mT), terms, 1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("theta", [1e-3, 0.1])
def test_inputs_that_share_blocks_give_the_sum_over_each(kernel, theta, monkeypatch):
    X, y, dy = data(12, 60, trials=(2,))
    dy[0, 3] = dy[1, :, 2] = torch.nan
    dense, free = both(X, y, dy, kernel=kernel, trend="quadratic")
    for model in (dense, free):
        model.covar_module.base_kernel.theta = theta * (0.1 + uniform(60))
    with_gram, compared = NystromPreconditioner._with_gram, []

    def checked(self, total, classes):
        expected = with_gram(self, total.clone(), None)
        close(with_gram(self, total, classes), expected, 1e-11)
        compared.append(classes is not None)
        return total

    monkeypatch.setattr(NystromPreconditioner, "_with_gram", checked)
    close(free.predict(Xq := uniform(9, 60, seed=1)), dense.predict(Xq), 1e-5)
    assert compared == [True]


def test_sets_that_share_points_give_the_same_covariance():
    model = both(*data(12, 3))[1]
    sets = uniform(3, 4, 3, seed=1)
    sets[:, 0] = sets[0, 0]
    close(model(sets).covariance_matrix[2], model(sets[2]).covariance_matrix)


def test_an_unconverged_solve_raises_the_nugget_and_warns(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MOST_STEPS", 10)
    with pytest.warns(UserWarning, match="a nugget of"):
        model = gk.DirectGEK(*data(30, 8), solver="matrix-free").fit()
    assert current(model).solver.residual <= 1e-5
    assert model.nugget > 1e-6


def test_a_solve_that_never_converges_is_an_error(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MOST_STEPS", 0)
    with pytest.raises(ValueError, match="did not converge"):
        gk.DirectGEK(*data(), solver="matrix-free").fit()


def test_size_picks_the_solver_and_all_gradients_pay():
    problem = get_problem("chain", 80)
    X, Xq = problem.sample(80), problem.sample(200, 1, "random")
    y, dy = problem.value_and_gradient(X)
    model = gk.DirectGEK(X, y, dy).fit()
    assert (model.solver, gk.DirectGEK(X[:9], y[:9], dy[:9]).solver) == ("matrix-free", "dense")
    close(model.predict_gradient(X), dy, 1e-4)
    assert nrmse(model.predict(Xq), problem(Xq)) < 0.7 * nrmse(
        gk.GEKPLS(X, y, dy).fit().predict(Xq), problem(Xq)
    )


def test_folds_of_one_run_are_the_closed_form():
    X = uniform(10, 2)
    dense, free = both(*with_gradient(wavy, X), trend="linear")
    close(free.leave_one_out().error, dense.leave_one_out().error, 2e-3)


@pytest.mark.parametrize(
    ("name", "d", "n"), [("P4", None, 60), ("P6", None, 40), ("ridge", 2, 25), ("chain", 5, 70)]
)
def test_round_off_chooses_neither_the_nugget_nor_the_mean(name, d, n):
    problem = get_problem(name, d)
    X, Xq = problem.sample(n), problem.sample(50, 1, "random")
    arrays = X, *problem.value_and_gradient(X)
    first = gk.DirectGEK(*arrays, solver="matrix-free").fit()
    for seed in range(3):
        rows = uniform(n, seed=seed).argsort()
        other = gk.DirectGEK(*(array[rows] for array in arrays), solver="matrix-free")
        other.load_state_dict(first.state_dict())
        assert other.nugget == first.nugget < 1e-11
        close(other.predict(Xq) - arrays[1].mean(), first.predict(Xq) - arrays[1].mean(), 1e-4)
