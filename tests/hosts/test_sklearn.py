import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import torch_gekpls as gk
from tests.helpers import data, two_outputs, uniform, without_networks
from torch_gekpls.sklearn import GEKRegressor


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks_pass(monkeypatch):
    """They are of the interface, and fit a hundred times, so the model tries only one form."""
    without_networks(monkeypatch)
    monkeypatch.setattr("torch_gekpls.fitting.automatic.candidates.LEAST_RUNS", 10**6)
    results = check_estimator(GEKRegressor(), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert len(results) > 40


@pytest.mark.parametrize("arrays", [data(), two_outputs()])
def test_it_predicts_as_the_model_does(arrays):
    model, Xq = gk.fit(*arrays), uniform(5, 3, seed=1)
    regressor = GEKRegressor().fit(*(array.numpy() for array in arrays))
    mean, deviation = regressor.predict(Xq.numpy(), return_std=True)
    np.testing.assert_allclose(mean, model.predict(Xq))
    np.testing.assert_allclose(deviation**2, model.predict_variance(Xq))
    np.testing.assert_allclose(regressor.predict_gradient(Xq), model.predict_gradient(Xq))


def test_its_model_finds_columns_by_name():
    X, y, dy = (array.numpy() for array in data(8))
    frame = pd.DataFrame(X, columns=["span", "chord", "twist"])
    model = GEKRegressor().fit(frame, pd.Series(y, name="drag"), dy).model_
    assert model.output_names == ("drag",)
    np.testing.assert_array_equal(model.predict(frame.iloc[:, ::-1]), model.predict(X))


def test_gradients_are_split_with_the_folds():
    X, y, dy = (array.numpy() for array in data(24))
    scores = cross_val_score(GEKRegressor(), X, y, params={"dy": dy}, cv=2)
    assert scores.min() > 0.98
    search = GridSearchCV(GEKRegressor(), {"seed": [0, 1]}, cv=2).fit(X, y, dy=dy)
    np.testing.assert_allclose(search.cv_results_["mean_test_score"][0], scores.mean())
