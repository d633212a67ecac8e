import threading
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

from experiments.studies import runner
from experiments.studies.__main__ import main
from experiments.studies.config import read_study
from experiments.studies.report import write_report
from experiments.studies.runner import read_records, run_study
from experiments.studies.tables import KEYS, paper_results

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = """
trials = 3
validation_points = 50
problems = ["P4"]
n = [16, 24]
models = ["kpls", "gekpls2"]
steps = ["none", "auto"]
"""


def study(tmp_path, text=SMALL):
    (tmp_path / "study.toml").write_text(text)
    return read_study(tmp_path / "study.toml")


def errors(records):
    return [error for record in records for error in record["relative_error"]]


def test_configs_cover_every_cell_of_the_paper():
    cells = [
        cell for name in ("study2", "study3") for cell in read_study(CONFIGS / f"{name}.toml").cells
    ]
    ours = {tuple(getattr(cell, key) for key in KEYS) for cell in cells}
    assert ours == set(paper_results()[KEYS].itertuples(index=False, name=None))
    assert all(read_study(path).cells for path in CONFIGS.glob("*.toml"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trails = 3", "'trails'.*did you mean 'trials'"),
        ("[[group]]\nmodel = 1", "'model' in group 1"),
        ("seed = -1", "seed must"),
        ('[[group]]\nmodels = ["svm"]', "'svm'"),
    ],
)
def test_a_wrong_key_or_value_is_named(tmp_path, line, message):
    with pytest.raises(ValueError, match=message):
        study(tmp_path, SMALL + line)


def test_a_killed_run_resumes_and_loses_nothing(tmp_path, monkeypatch):
    plan, run_cell, ran = study(tmp_path), runner.run_cell, []

    def dying(cell, *arguments):
        ran.append(cell)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return run_cell(cell, *arguments)

    monkeypatch.setattr(runner, "run_cell", dying)
    with pytest.raises(KeyboardInterrupt):
        run_study(plan, tmp_path / "out")
    assert len(read_records(tmp_path / "out")) == 2
    records = run_study(plan, tmp_path / "out")
    assert len(ran) == len(plan.cells) + 1
    assert records[0]["seeds"] == [0, 1, 2]
    assert records[0]["versions"]["torch"]
    assert records[0]["hardware"]["threads"]
    assert max(errors(records)) < 0.3


def test_batches_split_to_fit_and_the_rest_is_recorded(tmp_path):
    whole = run_study(study(tmp_path), tmp_path / "whole")
    split = run_study(study(tmp_path, SMALL + "memory_limit_gb = 1.5e-4"), tmp_path / "split")
    assert min(min(record["batch_size"]) for record in split) == 1
    assert errors(split) == pytest.approx(errors(whole), rel=1e-3)
    refused = run_study(study(tmp_path, SMALL + "memory_limit_gb = 1e-6"), tmp_path / "none")
    assert all(record["status"] == "oversized" and "GB" in record["reason"] for record in refused)


def test_a_failed_cell_is_recorded_and_fails_the_command(tmp_path, monkeypatch, capsys):
    study(tmp_path)
    monkeypatch.setattr("torch_gekpls.GEKPLS", lambda *_, **__: 1 / 0)
    assert main([str(tmp_path / "study.toml"), "--output", str(tmp_path / "out")]) == 1
    assert "2 done, 4 failed" in capsys.readouterr().out
    assert any(
        "ZeroDivisionError" in record.get("reason", "") for record in read_records(tmp_path / "out")
    )


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(tmp_path):
    plan = study(tmp_path, SMALL.replace("[16, 24]", "[16, 20, 24, 28]"))
    local = run_study(plan, tmp_path / "local")
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        victim, killed = psutil.Process(next(iter(cluster.workers.values())).pid), []

        def kill_once_busy():
            deadline = time.monotonic() + 60
            while not all(client.processing().values()) and time.monotonic() < deadline:
                time.sleep(0.01)
            victim.kill()
            killed.append(len(read_records(tmp_path / "cluster")))

        killer = threading.Thread(target=kill_once_busy)
        killer.start()
        remote = run_study(plan, tmp_path / "cluster", scheduler=cluster.scheduler_address)
        killer.join()
    assert killed[0] < len(plan.cells)
    assert errors(remote) == pytest.approx(errors(local), rel=1e-3)


def test_report_draws_the_figures_and_the_table(tmp_path):
    run_study(study(tmp_path), tmp_path / "results" / "study3")
    write_report(tmp_path / "results", tmp_path)
    assert "| P4 | 8 | gekpls2 | 8 | 0.0325 |" in (tmp_path / "paper-cells.md").read_text()
    assert (tmp_path / "images" / "study3.png").stat().st_size > 5000
