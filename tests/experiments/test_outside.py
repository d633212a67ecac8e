import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.outside import __main__ as command
from experiments.benchmarks.outside import cells, generated, report
from experiments.benchmarks.outside.cells import Cell


def test_a_third_of_the_functions_is_set_aside_and_every_cell_is_recorded():
    found = cells.all_cells([0, 1], None)
    parts = pd.Series({cell.problem: cell.part for cell in found}).value_counts()
    assert parts[cells.SET_ASIDE] == round((parts[cells.SET_ASIDE] + parts[cells.DEVELOPMENT]) / 3)
    recorded = pd.read_csv(command._RECORDED)[report.KEY]
    assert set(found) <= set(recorded.itertuples(index=False, name=None))


def test_runs_follow_the_functions_own_distribution_and_gradient():
    task = Cell("Oakley1D", 1, 100, True, 0).task()
    x = task.X[:, 0]  # normal, with a deviation of four
    assert x.std() == pytest.approx(4, rel=0.05)
    np.testing.assert_allclose(task.y, 5 + x + np.cos(x))
    np.testing.assert_allclose(task.dy[:, 0], 1 - np.sin(x), atol=1e-8)
    assert Cell("Oakley1D", 1, 100, False, 0).task().dy is None


def scores(errors):
    table = pd.DataFrame([Cell("Franke1", 2, n, True, 0) for n in (6, 7, 8, 9)])
    table = table.assign(part=cells.DEVELOPMENT, error=errors, seconds=1.0)
    table = table.assign(coverage=[0.5, 0.9, 1, 1], blames=["", "gradients", "", ""])
    plain = {"gaussian": [0.1, 0.4, 0.1, 1e-9], "matern52": [0.2, 0.2, 0.1, 0.1]}
    return table.assign(**plain, **{f"{name} seconds": 2.0 for name in plain})


def test_the_report_is_of_ratios_to_the_better_plain_model_and_to_the_earlier_run():
    now = scores([0.8, 0.1, 0.4, 1e-5])  # 8, 0.5, 4, and equal
    assert "| 4 | 2 | 50.0% | 8 | 85% | 25% | 25% | 0.5 |" in report.summary(now)
    assert "n=6, seed 0 | 0.8 | 8 | 50%" in report.worst_cells(now).splitlines()[2]
    changes = report.changes(now, scores([0.1, 0.2, 0.1, 1e-7]))
    assert "| 4 | 2 | 1 | 2 | 8 |" in changes
    assert "| Franke1-2, n=7, seed 0 | 0.2 | 0.1 | 0.5 |" in changes


def test_the_command_saves_a_run_that_a_later_one_is_compared_with(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(command, "in_parallel", lambda job, items: list(map(job, items)))
    first, plot = str(tmp_path / "first.csv"), tmp_path / "profile.png"
    flags = ["--only", "Franke1", "--seeds", "5", "--plot", str(plot)]
    command.main([*flags, "--out", first])
    assert "Without wing lift: pass --data" in capsys.readouterr().out
    command.main([*flags, "--against", first, "--reuse", "--out", str(tmp_path / "second.csv")])
    assert "| development, gradients | 2 | 1 | 0 | 0 | 1 |" in capsys.readouterr().out
    assert plot.stat().st_size > 0
    with pytest.raises(SystemExit, match="lacks some of these cells"):
        command.main([*flags, "--reuse"])


def test_generated_functions_are_seeded_varied_and_have_their_own_gradients():
    sizes = [generated.size(number, 7, True) for number in range(generated.FUNCTIONS_PER_SEED)]
    assert (min(sizes)[0], max(sizes)[0]) == (2, 100)
    for number in range(12):
        task, again = (generated.task.__wrapped__(number, 7, 2, 400) for _ in range(2))
        assert np.array_equal(task.y, again.y) and np.isfinite(task.y_test).all()
        assert not np.allclose(task.y, generated.task(number, 8, 2, 400).y)
        # Between near runs, the trapezoid rule gives the change in the value.
        ranks = task.X.argsort(0).argsort(0)
        near = np.linalg.norm(ranks[:, None] - ranks, axis=-1).argsort(1)[:, 1]
        claimed = ((task.dy + task.dy[near]) * (task.X[near] - task.X)).sum(1) / 2
        rises = task.y[near] - task.y
        assert np.median(np.abs(claimed - rises)) < 0.02 * np.median(np.abs(rises))
