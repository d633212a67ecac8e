import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import data, two_outputs, uniform
from torch_gekpls import cli
from torch_gekpls.io.tables.datasets import training_data
from torch_gekpls.io.tables.pairing import pair_with_inputs
from torch_gekpls.io.tables.reading import read_table
from torch_gekpls.io.tables.table import Dialect
from torch_gekpls.support import reporting

CLEAN = (
    "x1,x2,x10,y,dy_x10,dy_x1,dy_x2\n0.5,1.25,-3.0,10.5,0.1,0.2,0.3\n"
    "1.5,0.001,4.0,-2.5,0.4,,0.6\n2.0,7.0,1234.5,0.0,0.7,0.8,0.9\n"
)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",,", ",nan,").replace(",", "   ")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1234,5", "1.234,5"),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in GERMAN.split()
    ),
    "spaces": "  " + SPACED.replace("\n", " \n  "),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "fortran": CLEAN.replace("0.001", "1.0D-03").replace("10.5", "0.105+002"),
    "unicode minus": CLEAN.replace("-", "−"),
    "case and padding": HEADER.upper().replace(",", " , ") + "\n" + BODY,
    "title and comments": 'Wing runs, 2" grid\n# made by SU2\n\nMach,0.84,,,,,\n'
    + CLEAN
    + "# end\n",
    "commented header": "# campaign 7\n# " + SPACED,
    "excel's sep line": "sep=;\n" + GERMAN,
    "units row": HEADER + "\n[m],[m],[m],[N],-,-,-\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,,,,,,\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "index and text columns": ",case,"
    + HEADER
    + "\n"
    + "".join(f"{i},run {i},{line}\n" for i, line in enumerate(BODY.split())),
}
REFUSED = {
    "line 3, column x2: 'abc'": CLEAN.replace("0.001", "abc"),
    "line 3, column x2: ''": CLEAN.replace("0.001", ""),
    "line 2, column y: '10.5 N'": CLEAN.replace("10.5", "10.5 N"),
    "line 2, column dy_x1: 'inf'": CLEAN.replace("0.2", "inf"),
    "line 4: 6 cells": CLEAN[:-5],
    "line 2: 8 cells": CLEAN.replace("1.25", "1,25"),
    "'1,234' has an unclear decimal mark": CLEAN.replace(",", ";").replace("1234.5", "1,234"),
    "'7.5' has an unclear decimal mark": GERMAN.replace("7,0", "7.5"),
    "cannot pair": CLEAN.replace("dy_x10", "dy_z"),
    "several columns named": CLEAN.replace("x2,", "x1,", 1),
    "no header": BODY,
    "no rows of numbers": HEADER,
    "not a text file": bytes(range(256)),
}


def dataset(tmp_path, content):
    path = tmp_path / "runs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return training_data(read_table(path, Dialect()), ["x*"], ["y"], ["dy*"])


@pytest.mark.parametrize("variant", SAME)
def test_files_as_people_save_them_read_alike(tmp_path, variant):
    data = dataset(tmp_path, SAME[variant])
    assert data.X.to_numpy().tolist() == [[0.5, 1.25, -3], [1.5, 0.001, 4], [2, 7, 1234.5]]
    assert data.y.to_numpy()[:, 0].tolist() == [10.5, -2.5, 0]
    np.testing.assert_array_equal(
        data.dy[:, 0], [[0.2, 0.3, 0.1], [np.nan, 0.6, 0.4], [0.8, 0.9, 0.7]]
    )


@pytest.mark.parametrize("message", REFUSED)
def test_an_unclear_file_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        dataset(tmp_path, REFUSED[message])


def test_a_legacy_code_page_is_read_and_named(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert dataset(tmp_path, CLEAN.replace("x10", "xé").encode("cp1252")).X.columns[2] == "xé"


def test_an_input_without_a_gradient_column_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"no derivative at all for 1 of the inputs \(x10\)"):
        assert np.isnan(dataset(tmp_path, CLEAN.replace("dy_x10", "other")).dy[:, 0, 2]).all()


def test_failed_runs_are_left_out_and_counted(tmp_path):
    with pytest.warns(UserWarning, match=r"left out 3 of 6 rows.*lines 2, 6, 7"):
        data = dataset(tmp_path, f"{HEADER}\n1,1,1,diverged,,,\n{BODY}2,2,2,,,,\n3,3,3\n")
    assert data.y.to_numpy()[:, 0].tolist() == [10.5, -2.5, 0]


@pytest.mark.parametrize(
    ("gradients", "inputs", "expected"),
    [
        (["ddrag10", "ddrag02"], ["x2", "x10"], [1, 0]),
        (["dCd/dMach", "dCd/dAlpha [1/deg]"], ["alpha [deg]", "mach"], [1, 0]),
        (["d_grad", "a_grad"], ["a", "d"], [1, 0]),
        (["g11", "g12"], ["x1", "x2"], None),
        (["g0", "g1"], ["x1", "x2"], None),
        (["g1", "g2"], ["twist2", "chord1"], None),
    ],
)
def test_pairing_goes_by_name_or_not_at_all(gradients, inputs, expected):
    assert pair_with_inputs(gradients, inputs) == expected


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, dy = (array.numpy() for array in two_outputs(30))
    names = [
        "x1",
        "x2",
        "x10",
        "Lift",
        "Drag",
        *(f"d{output}{i}" for output in ("lift", "drag") for i in (1, 2, 10)),
    ]
    pd.DataFrame(np.hstack([X, y, dy.reshape(30, 6)]), columns=names)[
        names[:5] + sorted(names[5:])
    ].to_csv("runs.csv", index=False)
    np.savetxt("xy.csv", np.hstack([X, y]), delimiter=";")
    np.savetxt("dy.csv", dy.reshape(30, 6), delimiter=";")
    np.savez("runs.npz", X=X, y=y, dy=dy)
    return X, y, dy


@pytest.mark.parametrize(
    ("source", "columns"),
    [
        ("runs.csv", "--inputs x* --output lift,drag --gradients ddrag* dlift*"),
        ("xy.csv", "--inputs 1-3 --output 4 5 --gradient-file dy.csv"),
        ("runs.npz", ""),
    ],
)
def test_fit_save_and_predict_equal_the_library(files, capsys, source, columns):
    assert cli.main(f"fit {source} {columns} --model gekpls --save model".split()) == 0
    capsys.readouterr()
    assert cli.main(["predict", "model", source, "--gradients"]) == 0
    written, model = (
        pd.read_csv(io.StringIO(capsys.readouterr().out)).to_numpy(),
        gk.GEKPLS(*files).fit(),
    )
    results = written[:, 3:].reshape(30, 2, 5)
    np.testing.assert_allclose(results[..., 0], model.predict(files[0]), atol=1e-9)
    deviation = gk.load("model").predict_variance(files[0], noise=True).sqrt()
    np.testing.assert_allclose(results[..., 1], deviation, atol=1e-9)
    np.testing.assert_allclose(results[..., 2:], model.predict_gradient(files[0]), atol=1e-9)


def test_fit_prints_pairing_model_time_and_error_and_plots(files, capsys, tmp_path):
    assert (
        cli.main(
            [
                "fit",
                "runs.csv",
                "--inputs",
                "x*",
                "--output",
                "Drag",
                "--gradients",
                "ddrag*",
                "--holdout",
                "0.2",
                "--verbose",
                "--plot",
                "fit.png",
            ]
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert "x1 <- ddrag1, x2 <- ddrag2, x10 <- ddrag10" in printed
    assert re.search(r"model: AutoGEK\(n=24.*\ntime: ", printed)
    assert float(re.search(r"NRMSE ([^,]+)", printed)[1]) < 0.05
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_predict_finds_its_columns_by_name_and_keeps_formulas_as_text(files):
    X, y, _ = files
    table = pd.DataFrame({"=a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "=y": y[:, 0]})
    table.to_csv("train.csv", index=False)
    table[["c", "=a", "b"]].rename(columns=str.upper).to_csv("query.csv", index=False)
    assert (
        cli.main(
            [
                "fit",
                "train.csv",
                "--inputs",
                "1-3",
                "--output",
                "=y",
                "--model",
                "kriging",
                "--save",
                "model",
            ]
        )
        == 0
    )
    assert cli.main(["predict", "model", "query.csv", "-o", "out.csv"]) == 0
    written = pd.read_csv("out.csv")
    assert list(written) == ["'=a", "b", "c", "'=y_mean", "'=y_std"]
    np.testing.assert_allclose(written["'=y_mean"], y[:, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit missing.csv --inputs 1 --output 2", "missing.csv: No such file"),
        ("fit runs.csv --inputs z* --output Drag", "no column of runs.csv matches 'z*'"),
        ("fit runs.csv --inputs x* --output Drag --model gekpls", "needs --gradients"),
        ("fit runs.csv --inputs x* --output Drag --holdout 2", "--holdout must"),
        ("fit runs.csv --inputs x* --output Drag --save nowhere/model", "folder does not exist"),
        ("fit runs.csv --inputs x* --output Drag --save runs.csv", "already used"),
        ("predict runs.csv runs.csv", "not a torch-gekpls model"),
    ],
)
def test_errors_are_one_line(files, capsys, command, message):
    assert cli.main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def test_progress_shows_on_a_terminal_only(files, capsys, monkeypatch):
    monkeypatch.setattr(reporting, "_SECONDS_BEFORE_PROGRESS", 0)
    cli.main(["fit", "runs.npz", "--model", "gekpls"])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    cli.main(["fit", "runs.npz", "--model", "gekpls"])
    assert "steps" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["auto", "gekpls"])
def test_a_failed_run_is_named_by_its_line(model, tmp_path, capsys):
    X, y, dy = data(14)
    y[5] = 1e30
    table = pd.DataFrame(torch.column_stack([X, y, dy]).numpy())
    table.to_csv(
        tmp_path / "runs.csv", header=["x1", "x2", "x3", "f", "g1", "g2", "g3"], index=False
    )
    arguments = ["--inputs", "x*", "--output", "f", "--gradients", "g*", "--model", model]
    assert cli.main(["fit", str(tmp_path / "runs.csv"), *arguments]) == 0
    assert "1e+30 in line 7" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["auto", "kriging"])
def test_noise_is_warned_of_and_is_in_the_deviation(model, tmp_path, capsys):
    table = pd.DataFrame(uniform(40, 2).numpy(), columns=["x", "f"])
    runs, saved, out = (str(tmp_path / name) for name in ("runs.csv", "model", "out.csv"))
    pd.concat([table, table.assign(f=table.f.to_numpy()[::-1])]).to_csv(runs, index=False)
    assert not cli.main(
        ["fit", runs, "--inputs", "x", "--output", "f", "--model", model, "--save", saved]
    )
    assert "no better than a constant" in capsys.readouterr().err
    assert not cli.main(["predict", saved, runs, "-o", out])
    assert pd.read_csv(out).f_std.mean() == pytest.approx(table.f.std(), rel=0.25)


def test_a_long_fit_shows_progress_from_python_in_a_notebook(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(reporting, "_SECONDS_BEFORE_PROGRESS", 1e9)
    gk.GEKPLS(*data()).fit()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(reporting, "_SECONDS_BEFORE_PROGRESS", 0)
    gk.GEKPLS(*data()).fit()
    assert "steps" in capsys.readouterr().err
