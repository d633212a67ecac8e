"""The mean in `torch.export`, `torch.compile`, `vmap` and onnxruntime."""

import json
import os
from pathlib import Path

import onnxruntime
import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import data, uniform, wavy, with_gradient
from torch_gekpls.cli import main
from torch_gekpls.models.surrogate import current

SAVED = Path(__file__).parents[1] / "saved"


def warped_beside_plain():
    X = uniform(14, 2) + 0.01
    outputs = [with_gradient(f, X) for f in (lambda x: (4 * x[:, 0] + x[:, 1] ** 2).exp(), wavy)]
    model = gk.fit(X, *(torch.stack([part[i] for part in outputs], 1) for i in (1, 2)))
    assert "none|log" in repr(model) or "log|none" in repr(model)
    return model


def above_taylor_points():
    coarse = gk.GEKPLS(*data(), step=1e-4, kernel="matern52", trend="quadratic").fit()
    X, y, dy = with_gradient(lambda x: coarse.predict(x) + x[:, 0].square(), uniform(6, 3, seed=4))
    model = gk.fit(X, y, dy, low_fidelity=coarse)
    assert model.coupling.weight > 0
    return model


# Between them, every branch of the module.
MODELS = {
    "coarse": above_taylor_points,
    "discrepancy": lambda: gk.load(SAVED / "format2/discrepancy.gk"),
    "patches": lambda: gk.load(SAVED / "format3/patches-added.gk"),
    "network": lambda: gk.load(SAVED / "format4/network.gk"),
    "warp": warped_beside_plain,
}


@pytest.mark.parametrize("name", MODELS)
def test_every_host_agrees_with_predict(name, tmp_path):
    model = MODELS[name]()
    runs, module = current(model).runs, model.as_module()
    Xq = torch.cat([runs.X[0, :3], (runs.X[0, 1:] + runs.X[0, :-1]) / 2])
    model.save(tmp_path / "model.gk")
    assert main(["export", str(tmp_path / "model.gk"), str(tmp_path / "model.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    hosts = [
        torch.compile(module, fullgraph=True, backend="eager"),
        lambda x: torch.vmap(module)(x)[:, 0],
        lambda x: torch.tensor(session.run(["mean"], {"X": x.numpy()})[0]),
    ]
    if name == "warp":  # the others pass through torch.export on their way to ONNX
        shapes = ({0: torch.export.Dim("q")},)
        hosts.insert(
            0, torch.export.export(module, (Xq[:3].clone(),), dynamic_shapes=shapes).module()
        )
    expected = model.predict(Xq)
    for host in hosts:
        assert ((host(Xq) - expected).abs() < 1e-8 * runs.y.std(1)).all()
    assert hosts[-1](Xq[:1]).shape == expected[:1].shape


def test_the_file_names_its_columns_and_a_batch_is_refused(tmp_path, capsys):
    X, y, _ = data(6, 2)
    paths = [str(tmp_path / name) for name in ("model.gk", "model.onnx")]
    gk.Kriging(pd.DataFrame(X.numpy(), columns=["span", "sweep"]), y).save(paths[0])
    assert main(["export", *paths]) == 0
    names = onnxruntime.InferenceSession(paths[1]).get_modelmeta().custom_metadata_map
    content = Path(paths[1]).read_bytes()
    assert not any(os.fsencode(Path(x.__file__).parent) in content for x in (gk, torch))
    assert json.loads(names["input_names"]) == ["span", "sweep"]
    gk.Kriging(*data(6, trials=(2,))[:2]).save(paths[0])
    assert main(["export", *paths]) == 1
    assert "batch of trials" in capsys.readouterr().err
