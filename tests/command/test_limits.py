"""Sizes that are refused, and what the refusal advises."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import data, uniform
from torch_gekpls.io.tables.reading import read_table
from torch_gekpls.io.tables.table import Dialect
from torch_gekpls.support.memory import default_limit_gb

SWELLING = {
    "short lines": b"a,b\n" + b"1,2\n" * 500_000,
    "blank lines": b"a,b\n1,2\n" + b"\r" * 1_000_000,
    "one long row": b"a,b\n" + b"1,2\n" * 2000 + b"1," * 2000 + b"\n",
    "many columns": b"1," * 600_000,
}


@pytest.mark.parametrize("kind", SWELLING)
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_table_is_refused_before_it_outgrows_the_limit(kind, packed, tmp_path):
    (tmp_path / "runs").write_bytes(packed(SWELLING[kind]))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"over the limit|a table may have 500,000"):
            read_table(tmp_path / "runs", Dialect(memory_limit_gb=0.02))
        assert tracemalloc.get_traced_memory()[1] < 0.02e9
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("suggest runs --inputs x --output f --gradients g --count 1000000000", "2000"),
        ("design --bounds 0:1 --count 1000000000 --memory-limit-gb 8", "1,000,000,000 rows"),
        ("design --bounds 0:1 --count 1000000000 --memory-limit-gb 1e3", "100000000"),
        ("fit runs --inputs x --output f --memory-limit-gb 1e-7", "raise --memory-limit-gb"),
    ],
)
def test_the_command_names_its_limit(run, line, message):
    status, said = run(line, runs="x,f,g\n1,2,3\n2,3,1\n")
    assert status == 1 and message in said


def test_an_archive_within_archives_ends(run):
    content = b"a,b\n1,2\n"
    for _ in range(9):
        content = gzip.compress(content)
    Path("runs").write_bytes(content)
    assert "unpack it" in run("fit runs")[1]


@pytest.mark.parametrize("outputs", [1, 3, 40])
@pytest.mark.parametrize("solver", ["auto", "dense", "matrix-free", "patches", "inducing"])
def test_the_refusal_of_gk_fit_does_not_advise_gk_fit(outputs, solver):
    X, y, dy = data(30, 12)
    arrays = X, y[:, None].expand(-1, outputs), dy[:, None].expand(-1, outputs, -1)
    with pytest.raises(ValueError, match="over the limit") as refusal:
        gk.fit(*arrays, solver=solver, memory_limit_gb=1e-4)
    assert "gk.fit" not in str(refusal.value).split("Use ")[1]


def test_a_field_is_refused_before_its_search(monkeypatch):
    monkeypatch.setattr("torch_gekpls.fitting.automatic.field.best_kriging", None)
    X, y, dy = data(200, 20)
    with pytest.raises(ValueError, match="over the limit"):
        gk.fit(X, y[:, None].expand(-1, 40), dy[:, None].expand(-1, 40, -1), memory_limit_gb=1)


def test_suggest_counts_its_bounds(run):
    np.savez("runs.npz", X=np.ones((1, 5000)), y=[1.0], dy=np.ones((1, 5000)))
    assert "5,000 inputs" in run("suggest runs.npz --bounds 0:2 --memory-limit-gb 1")[1]


def test_matrices_of_the_inputs_count():
    X = uniform(4, 50_000)
    for fitted in (
        lambda **kw: gk.fit(X, X[:, 0], X, **kw),
        lambda **kw: gk.Kriging(X, X[:, 0], **kw),
    ):
        with pytest.raises(ValueError, match=r"50,000 inputs .* over the limit"):
            fitted(memory_limit_gb=10)
    assert gk.GEKPLS(X, X[:, 0], X, memory_limit_gb=0.1).predict(X).numpy() == pytest.approx(
        X[:, 0].numpy(), abs=1e-6
    )


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system has no such limit")
def test_the_default_limit_is_within_ulimit(monkeypatch):
    mapped = psutil.Process().memory_info().vms
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (mapped + 4e8,) * 2)
    assert default_limit_gb.__wrapped__(torch.device("cpu")) == pytest.approx(0.2, abs=0.05)
