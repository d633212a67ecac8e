"""Files that are read as their writers meant, and written as their names say."""

import gzip
import io
import json
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.command.test_containers import dataset, table
from torch_gekpls import cli
from torch_gekpls.solvers.dense import DenseSolver
from torch_gekpls.solvers.matrix_free.solver import MatrixFreeSolver
from torch_gekpls.support import reporting

X = np.random.default_rng(0).uniform(1, 2, (12, 2))
Y, DY = (X**2).sum(1) + X[:, 0], 2 * X + [1, 0]
RUNS = pd.DataFrame(np.c_[X, Y, DY], columns=["span", "chord", "drag", "grad_span", "grad_chord"])
NAMED = "--inputs span chord --output drag --gradients grad*"
LISTED = RUNS.iloc[:, :3].assign(grad=DY.tolist())


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(line, rows=slice(None)):
    found = dataset(line)
    for ours, theirs in ((found.X, X), (found.y, Y[:, None]), (found.dy, DY[:, None])):
        np.testing.assert_allclose(ours, theirs[rows], rtol=1e-9)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        ([0.5, 1.0, 7.0], {"valid_range": [1.0, 5.0]}, [np.nan, 1, np.nan]),
        ([0.5, 1.0, 7.0], {"valid_min": 1}, [np.nan, 1, 7]),
        (np.float32([0.1, 0.0, 0.2]), {"valid_max": 0.1}, [0.1, 0, np.nan]),
        (np.int16([2, 4, 9]), {"valid_max": np.int16(4), "scale_factor": 10.0}, [20, 40, np.nan]),
        (np.int16([2, 4, 9]), {"valid_max": 40.0, "scale_factor": 10.0}, [20, 40, np.nan]),
        (np.int8([1, -56, -1]), {"valid_max": np.int8(-2), "_Unsigned": "true"}, [1, 200, np.nan]),
    ],
)
def test_numbers_outside_netcdfs_valid_range_are_missing(stored, attributes, expected):
    with h5py.File("a.nc", "w") as store:
        store.create_dataset("y", data=stored).attrs.update(attributes)
    np.testing.assert_allclose(table("a.nc").cells[0], expected, rtol=1e-7)


@pytest.mark.parametrize(("fill", "chunks"), [(-1, None), (5, None), (1, None), (None, (1,))])
def test_what_hdf5_never_wrote_is_missing(fill, chunks):
    written = [row for row in range(12) if row != 3]
    with h5py.File("a.h5", "w") as store:
        store.update({"X": X, "dy": DY})
        store.create_dataset("y", (12,), "f8", fillvalue=fill, chunks=chunks)[written] = Y[written]
    with pytest.warns(UserWarning, match="left out 1 of 12"):
        check("a.h5", written)


def test_zeros_that_may_never_have_been_written_draw_a_warning():
    with h5py.File("a.h5", "w") as store:
        store["X"] = X
        store.create_dataset("y", (12,), "f8")[:10] = Y[:10]
        store.create_dataset("dy", (12, 2), "f8")[:10] = DY[:10]
    with pytest.warns(UserWarning, match="rows 10, 11 .* never written"):
        table("a.h5")


@pytest.mark.parametrize("size", [512, 4096])
def test_a_user_block(size):
    with h5py.File("a.h5", "w", userblock_size=size) as store:
        store.update({"X": X, "y": Y, "dy": DY})
    with open("a.h5", "r+b") as file:
        file.write(b"written by a solver, 1 2 3\n")
    check("a.h5")


def test_netcdf_variables_of_unequal_length():
    with h5py.File("a.nc", "w") as store:
        store["x"] = np.linspace(0, 1, 50)  # a mesh
        runs = store.create_dataset("run", (0,), "f4", maxshape=(None,))
        runs.make_scale("This is a netCDF dimension but not a netCDF variable.")
        for name, column in RUNS.items():
            stored = column if name in ("span", "chord") else column[:11]  # one is still running
            store.create_dataset(name, data=stored, maxshape=(None,)).dims[0].attach_scale(runs)
    with pytest.warns(UserWarning, match="left out 1 of 12"):
        check(f"a.nc {NAMED}", slice(11))


def tecplot(zone, widths, after=""):
    cells, lines = iter(map(repr, RUNS.to_numpy().ravel().tolist())), []
    while line := [x for _, x in zip(range(widths[len(lines) % len(widths)]), cells, strict=False)]:
        lines.append(" ".join(line))
    names = 'VARIABLES = "span" "chord"\n"drag" "grad_span" "grad_chord"'
    Path("a.dat").write_text("\n".join([names, zone, *lines, after]))


@pytest.mark.parametrize(
    ("zone", "widths", "after"),
    [
        ("ZONE I=12", [3, 2], ""),
        ("ZONE I=12\n DATAPACKING=POINT", [4], ""),
        ("ZONE I=12, F=POINT", [10], ""),
        ("ZONE N=12, E=2, F=FEPOINT, ET=TRIANGLE", [1], "1 2 3\n2 3 4\n"),
    ],
)
def test_tecplot_points_that_are_wrapped(zone, widths, after):
    tecplot(zone, widths, after)
    check(f"a.dat {NAMED}")


def test_decimal_commas_do_not_pass_for_wrapped_points():
    tecplot("ZONE I=12 F=POINT", [5])
    Path("a.dat").write_text(Path("a.dat").read_text().replace(".", ","))
    check(f"a.dat {NAMED}")


@pytest.mark.parametrize(
    "zone", ["ZONE I=12\n C=RED, DATAPACKING=BLOCK", 'ZONE I=12, F=\n"block"', "ZONE\nF = FEBLOCK"]
)
def test_tecplot_blocks_are_refused_wherever_the_zone_says_so(zone):
    tecplot(zone, [5])
    with pytest.raises(ValueError, match="line 3: block packing"):
        table("a.dat")


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, state, rows in sheets:
        sheet = book.create_sheet(title)
        sheet.sheet_state = state
        for row in [[*RUNS], *rows]:
            sheet.append(row)
    book.active = len(sheets) - 1
    book.save("a.xlsx")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    workbook(("old", state, (2 * RUNS).values.tolist()), ("new", "visible", RUNS.values.tolist()))
    check(f"a.xlsx {NAMED}")
    assert dataset(f"a.xlsx {NAMED} --sheet old").y.iloc[0, 0] == pytest.approx(2 * Y[0])


def test_a_workbooks_numbers_go_with_any_decimal_mark():
    rows = RUNS.values.tolist()
    rows[2][0] = repr(rows[2][0]).replace(".", ",")  # typed as text
    workbook(("runs", "visible", rows))
    check(f"a.xlsx {NAMED} --decimal ,")


@pytest.mark.parametrize("gradients", ["4-5", "df*", "df/dd,df/dD"])
def test_inputs_that_differ_only_by_case(gradients, run):
    named = RUNS.set_axis(["D", "d", "f", "df/dD", "df/dd"], axis=1).iloc[:, [0, 1, 2, 4, 3]]
    named.to_csv("a.csv", index=False)
    check(line := f"a.csv --inputs D d --output f --gradients {gradients}")
    assert run(f"fit {line} --save m --model direct-gek")[0] == 0
    assert run("predict m a.csv --inputs d D --out p.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("p.csv").f_mean, Y, rtol=1e-4)


def test_outputs_that_differ_only_by_case():
    columns = {"x": X[:, 0], "T": Y, "t": -Y, "dt/dx": -DY[:, 0], "dT/dx": DY[:, 0]}
    pd.DataFrame(columns).to_csv("a.csv", index=False)
    found = dataset("a.csv --inputs x --output T t --gradients d*")
    assert found.pairing == [{"x": "dT/dx"}, {"x": "dt/dx"}]


@pytest.mark.parametrize("index", [{"index": False}, {}, {"index_label": "run"}])
def test_pandas_two_header_rows(index):
    levels = [["x", "x", "y", "grad", "grad"], ["span", "chord", "drag", "chord", "span"]]
    frame = RUNS.iloc[:, [0, 1, 2, 4, 3]].set_axis(pd.MultiIndex.from_arrays(levels), axis=1)
    frame.rename_axis(index.get("index_label")).to_csv("a.csv", index=index.get("index", True))
    check("a.csv --inputs x --output drag --gradients grad")


@pytest.mark.parametrize("gradients", ["grad", "4", "gr*"])
def test_a_parquet_column_of_lists(gradients):
    history = [[1.0] * row for row in range(12)]
    LISTED.assign(history=history, last=Y).to_parquet("a.parquet")
    check(f"a.parquet --inputs 1-2 --output 6 --gradients {gradients}")


def test_lists_of_lists_and_a_failed_run_without_one():
    slopes = [None, *np.stack([DY, -DY], 1)[1:].tolist()]
    lifted = np.r_[np.nan, Y[1:]]
    pd.DataFrame({"X": X.tolist(), "a": lifted, "b": -lifted, "dy": slopes}).to_parquet("a.pq")
    with pytest.warns(UserWarning, match="left out 1 of 12") as warned:
        found = dataset("a.pq --output a b")
    assert len(warned) == 1
    np.testing.assert_array_equal(found.dy, slopes[1:])


NESTED = [
    {"x": {"span": a, "chord": b}, "drag": y, "grad": {"chord": v, "span": u}}
    for a, b, y, u, v in RUNS.values.tolist()
]
JSON = {
    **{
        orient: RUNS.to_json(orient=orient, double_precision=15)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "lines": RUNS.to_json(orient="records", lines=True, double_precision=15),
    "lists": json.dumps(LISTED.to_dict("list") | {"bounds": [1, 2]}, indent=1),
    "nested": json.dumps({"solver": "v2", "runs": NESTED}),
}


@pytest.mark.parametrize("form", JSON)
def test_json(form):
    Path("a").write_bytes(gzip.compress(JSON[form].encode()))
    check(f"a {NAMED.replace('span chord', 'x') if form == 'nested' else NAMED}")


@pytest.mark.parametrize(
    ("text", "message"),
    [(JSON["lines"][:-9], "not valid JSON.* line 12"), ('{"a": 1.5, "b": "c"}', "no table")],
)
def test_json_that_is_cut_or_no_table_is_named(text, message):
    Path("a").write_text(text)
    with pytest.raises(ValueError, match=message):
        table("a")


def test_a_name_may_start_with_a_bracket():
    Path("a").write_text("[Fe],[Ni]\n1,2\n3,4\n")
    assert table("a").names == ["[Fe]", "[Ni]"]


@pytest.fixture
def fitted(run):
    RUNS.assign(case=[f"=mesh{i}" for i in range(12)]).to_csv("runs.csv", index=False)
    assert run(f"fit runs.csv {NAMED} --model direct-gek --save m")[0] == 0
    return run


READERS = {
    ".xlsx": pd.read_excel,
    ".parquet": pd.read_parquet,
    ".json": lambda name: pd.read_json(name, precise_float=True),
    ".jsonl.xz": lambda name: pd.read_json(name, lines=True, precise_float=True),
    ".tsv": lambda name: pd.read_table(name, float_precision="round_trip"),
    **dict.fromkeys(
        [".csv.gz", ".csv.bz2", ".zip"],
        lambda name: pd.read_csv(name, float_precision="round_trip"),
    ),
}


def test_a_table_is_written_as_its_name_says_with_every_digit(fitted):
    for suffix, read in READERS.items():
        assert fitted(f"predict m runs.csv --out p{suffix}")[0] == 0
        found = read(f"p{suffix}")
        np.testing.assert_array_equal(found[["span", "chord"]], X)
        assert found.case[1].lstrip("'") == "=mesh1"
        np.testing.assert_array_equal(table(f"p{suffix}").numbers([0, 1]), X)
    assert fitted("design --bounds a=0:1 n=1..3 c=x/y --count 4 --out d.xlsx")[0] == 0
    assert [dtype.kind for dtype in pd.read_excel("d.xlsx").dtypes] == ["f", "i", "O"]
    status, text = fitted("predict m runs.csv --out p.xls")
    assert status == 1 and ".xlsx" in text and not Path("p.xls").exists()


@pytest.mark.parametrize("goal", ["", "--minimize drag"])
def test_chosen_candidates_keep_their_ids(goal, fitted):
    shapes = pd.DataFrame({"span": [1.1, 1.5, 1.9, 1.0], "chord": 1.3, "case": [*"abcd"]})
    shapes.to_csv("c.csv", index=False)
    assert fitted(f"design m --candidates c.csv --count 3 --out d.csv {goal}")[0] == 0
    chosen = pd.read_csv("d.csv")
    assert len(chosen.merge(shapes)) == chosen.case.nunique() == 3


def test_redirected_output_is_utf8_whatever_the_code_page(monkeypatch):
    RUNS.rename(columns={"drag": "Δp"}).to_csv("a.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    assert cli.main(["fit", "a.csv", "--inputs", "1-2", "--output", "3", "--model", "kpls"]) == 0
    assert "Δp" in written.getvalue().decode()


def test_a_folder_that_denies_access_is_tried_once(run, monkeypatch):
    tries = []

    def denied(*arguments, **_):
        tries.append(arguments)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "touch", denied)
    monkeypatch.setattr(tempfile, "TemporaryFile", None)
    status, text = run("design --bounds 0:1 --out d.csv")
    assert status == 1 and "Access is denied" in text and len(tries) == 1


def test_a_refusal_advises_flags_and_leaves_names_alone(run):
    RUNS.to_csv("gk.fit memory_limit_gb.csv", index=False)
    text = run(f"fit 'gk.fit memory_limit_gb.csv' {NAMED} --memory-limit-gb 1e-7")[1]
    assert "gk.fit memory_limit_gb.csv" in text and "raise --memory-limit-gb" in text
    np.savez("many.npz", X=(many := np.random.default_rng(0).random((900, 2))), y=many.sum(1))
    text = run("fit many.npz --model kriging --memory-limit-gb 0.02")[1]
    assert "Use --model auto" in text and "gk.fit" not in text


def test_the_verdict_and_the_plot_share_their_held_out_errors(run, monkeypatch):
    calls, held_out = [], DenseSolver.held_out
    monkeypatch.setattr(DenseSolver, "held_out", lambda *a: calls.append(a) or held_out(*a))
    np.savez("a.npz", X=X, y=np.c_[Y, -Y], dy=np.stack([DY, -DY], 1))
    counts = []
    for flags in ("", "--plot a.png"):
        calls.clear()
        assert run(f"fit a.npz {flags}")[0] == 0
        counts.append(len(calls))
    assert counts[0] == counts[1]


def test_after_an_iteration_the_verdict_has_the_fits_own_errors(run, monkeypatch):
    monkeypatch.setattr(MatrixFreeSolver, "held_out", None)
    many = np.random.default_rng(0).random((70, 100))
    np.savez("a.npz", X=many, y=np.sin(many.sum(1)), dy=np.cos(many.sum(1))[:, None] + 0 * many)
    status, text = run("fit a.npz")
    assert status == 0 and "cross-validated error of y" in text


def test_many_suggestions_show_progress(run, monkeypatch):
    RUNS[:2].to_csv("a.csv", index=False)
    assert "choosing 50 designs" in run(f"suggest a.csv {NAMED} --count 50")[1]
    monkeypatch.setattr(reporting, "_SECONDS_BEFORE_PROGRESS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "/3 " in run(f"suggest a.csv {NAMED} --count 3")[1]
