"""`gk.fit(..., low_fidelity=coarse)`."""

import copy
import pickle
from functools import cache

import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, uniform, wavy, with_gradient
from torch_gekpls.botorch import as_botorch
from torch_gekpls.cli import main
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse

Xq = uniform(300, 3, seed=1)


def fine(x):
    return 2 * wavy(x) + x[..., 0] - 0.3 * x[..., 1] ** 2 + 0.1 * (2 * x[..., 2]).sin()


def runs(function, n, seed):
    return with_gradient(function, uniform(n, 3, seed=seed))


@cache
def coarse(sloped=True):
    return gk.fit(*(runs(wavy, 30, 2) if sloped else runs(wavy, 90, 2)[:2]))


@cache
def both():
    return gk.fit(*runs(fine, 6, 3), low_fidelity=coarse())


def error(model, function=fine):
    return nrmse(model.predict(Xq), function(Xq))


@pytest.mark.parametrize(("below", "above"), [(True, True), (False, True), (True, False)])
def test_it_helps_with_or_without_gradients_and_its_intervals_cover(below, above):
    arrays = runs(fine, 6, 3) if above else runs(fine, 12, 3)[:2]
    model = gk.fit(*arrays, low_fidelity=coarse(below))
    assert error(model) < 0.2 * error(gk.fit(*arrays))
    assert ((model.predict(Xq) - fine(Xq)) ** 2 < 3.84 * model.predict_variance(Xq)).sum() > 260
    assert float(repr(model).split("low_fidelity=")[1].split(",")[0].rstrip(")")) == pytest.approx(
        2, rel=0.05
    )


def test_it_meets_the_fine_runs_and_is_sure_there():
    X, y, dy = runs(fine, 6, 3)
    close(both().predict(X), y, 1e-4)
    close(both().predict_gradient(X), dy, 1e-3)
    assert both().predict_variance(X).max() < 1e-3 * both().predict_variance(Xq).mean()
    assert both().gradient_trust > 0.99


def test_the_variance_has_the_coarse_models_own():
    model = gk.fit(*runs(fine, 6, 3), low_fidelity=(unsure := copy.deepcopy(coarse())))
    unsure.calibration *= 100
    wider = gk.fit(*runs(fine, 6, 3), low_fidelity=unsure)
    close(wider.predict(Xq), model.predict(Xq))
    X = current(model).runs.X[0]
    knowing = coarse().condition_on_observations(
        X, coarse().predict(X), coarse().predict_gradient(X)
    )
    added = wider.predict_variance(Xq) - model.predict_variance(Xq)
    close(added, 99 * 2**2 * knowing.predict_variance(Xq), 0.1)


def test_every_form_agrees(tmp_path):
    model, x = both(), Xq[:7]
    close(model.predict_gradient(x), with_gradient(model.predict, x)[2])
    close(model(x).covariance_matrix.diagonal(), model.predict_variance(x), 1e-6)
    model.save(tmp_path / "model")
    with torch.device("meta"):
        copies = gk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))
        for other in copies:
            close(other.predict_variance(x), model.predict_variance(x), 1e-6)
    forms = *(one.predict for one in copies), model.as_module()
    for form in (*forms, lambda x: as_botorch(model).posterior(x).mean[:, 0]):
        close(form(x), model.predict(x))
    held = model.leave_one_out()
    y = runs(fine, 6, 3)[1]
    close(held.mean + held.error, y)
    assert held.error.abs().max() < 0.1 * y.std()


def test_added_runs_keep_the_coarse_model():
    X, y, dy = runs(fine, 3, 4)
    added = both().condition_on_observations(X, y, dy)
    close(added.predict(X), y, 1e-4)
    assert max(error(added), error(added.fit())) < 1.2 * error(both())


@pytest.mark.parametrize(
    "function", [lambda x: (9 * x[..., 2] * x[..., 1]).cos(), lambda x: 0 * x[..., 0]]
)
def test_a_useless_coarse_model_does_no_harm(function):
    arrays, useless = runs(fine, 8, 3), gk.fit(*runs(function, 20, 2))
    assert error(gk.fit(*arrays, low_fidelity=useless)) < 1.15 * error(gk.fit(*arrays))


def test_levels_chain_over_nested_designs_and_save_as_one_file(tmp_path):
    def finest(x):
        return 5 - 0.5 * fine(x) + 0.2 * x[..., 1]

    X, y, dy = with_gradient(finest, current(both()).runs.X[0, :4])
    model = gk.fit(X, y, dy, low_fidelity=both())
    assert error(model, finest) < 2 * error(both())
    model.save(tmp_path / "model")
    close(gk.load(tmp_path / "model").as_module()(Xq), model.predict(Xq), 1e-7)
    assert model.predict_variance(Xq).isfinite().all()


def test_a_product_is_found_through_the_warps():
    def cheap(x):
        return (wavy(x) / 2).exp()

    def dear(x):
        return cheap(x) ** 2 * (1 + x[..., 0])

    arrays = runs(dear, 6, 3)
    model = gk.fit(*arrays, low_fidelity=gk.fit(*runs(cheap, 30, 2)))
    assert "warp=log" in repr(model)
    assert error(model, dear) < 0.1 * error(gk.fit(*arrays), dear)
    close(model.predict_gradient(Xq), with_gradient(model.predict, Xq)[2])
    close(model.as_module()(Xq), model.predict(Xq))


def test_each_output_of_a_named_coarse_model_counts_for_itself(device):
    def pair(function, n, seed):
        X, y, dy = (part.to(device) for part in runs(function, n, seed))
        _, other, slope = with_gradient(lambda x: (seed**2 * x[..., seed % 3]).sin(), X)
        return X, torch.stack([y, other], 1), torch.stack([dy, slope], 1)

    model = gk.fit(*pair(fine, 6, 3), low_fidelity=gk.DirectGEK(*pair(wavy, 30, 2)).fit())
    assert (model.coupling.weight > 1e-3).tolist() == [True, False]
    assert nrmse(model.predict(Xq.to(device))[:, 0].cpu(), fine(Xq)) < 0.02


def test_inputs_are_paired_by_name_and_others_are_refused(tmp_path):
    (X, y, dy), (Z, z, dz) = runs(fine, 6, 3), runs(wavy, 30, 2)
    frame = pd.DataFrame(X.numpy(), columns=list("abc"))
    turned = gk.fit(pd.DataFrame(Z.roll(1, 1).numpy(), columns=list("cab")), z, dz.roll(1, 1))
    model = gk.fit(frame, y, dy, low_fidelity=turned)
    assert error(model) < 2 * error(both())
    close(model.as_module()(Xq), model.predict(Xq))
    for inputs, level, message in (
        (frame.rename(columns={"b": "span"}), turned, "it lacks span, and X lacks b"),
        (X, gk.Kriging(Z[:, :2], z).fit(), "has 2 inputs, but X has 3"),
        (X, gk.Kriging(Z, dz).fit(), r"\(trials, outputs\)"),
        (X, gk.Kriging(Z, z), "has not been fitted"),
        (X, "coarse.gk", "must be a fitted torch_gekpls model"),
    ):
        with pytest.raises(ValueError, match=f"low_fidelity .*{message}|low_fidelity {message}"):
            gk.fit(inputs, y, dy, low_fidelity=level)
    with pytest.raises(ValueError, match="low_fidelity needs an exact solver"):
        gk.fit(X, y, dy, low_fidelity=coarse(), solver="patches")

    turned.save(tmp_path / "coarse.gk")
    frame.assign(f=y, da=dy[:, 0], db=dy[:, 1], dc=dy[:, 2]).to_csv(
        tmp_path / "runs.csv", index=False
    )
    flags = ["fit", tmp_path / "runs.csv", "--inputs", "1-3", "--output", "f", "--gradients", "5-7"]
    flags = [
        *map(str, [*flags, "--low-fidelity", tmp_path / "coarse.gk", "--save", tmp_path / "m"])
    ]
    assert main(flags) == 0
    close(gk.load(tmp_path / "m").predict(Xq), model.predict(Xq), 1e-4)
    assert main([*flags, "--model", "gekpls"]) == 1


def test_a_shock_that_few_fine_runs_miss_is_taken_from_the_coarse_model():
    def cheap(x):
        return (20 * (x[:, 0] - 0.7)).tanh() + x[:, 1] ** 2 + x[:, 2]

    def dear(x):
        return 1.1 * cheap(x) + 0.2 * x[:, 1]

    level = gk.fit(*runs(cheap, 80, 2), network=False)
    X = uniform(6, 3, seed=3) * torch.tensor([0.4, 1, 1])
    assert error(gk.fit(*with_gradient(dear, X), low_fidelity=level), dear) < 0.25


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_few_fine_values_keep_a_like_coarse_model_with_honest_intervals(n):
    def like(x):
        return 1.1 * wavy(x) + 0.2 * x[:, 0] ** 2

    models = [gk.fit(*runs(like, n, seed)[:2], low_fidelity=coarse()) for seed in range(3, 9)]
    assert max(error(model, like) for model in models) < 0.3
    misses = [(x.predict(Xq) - like(Xq)).square() / x.predict_variance(Xq) for x in models]
    assert (torch.stack(misses) < 3.84).double().mean() > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_few_fine_runs_on_a_shock_do_about_as_well_as_a_line_between_the_levels(seed):
    def dear(x):
        return 1.1 * front(x) + 0.2 * x[:, 1]

    X, y, dy = runs(dear, 5 + seed % 2, seed)
    terms = [torch.stack([on_a_front().predict(x), 1 + 0 * x[:, 0]], 1) for x in (X, Xq)]
    line = terms[1] @ torch.linalg.lstsq(terms[0], y[:, None]).solution[:, 0]
    assert error(gk.fit(X, y, dy, low_fidelity=on_a_front()), dear) < 3 * nrmse(line, dear(Xq))


def front(x):
    return (30 * (x[:, 0] + 0.4 * (3 * x[:, 1]).sin() - 0.7)).tanh() + x[:, 2] ** 2


@cache
def on_a_front():
    return gk.fit(*runs(front, 70, 2), network=False)
