"""What a container holds besides the runs, and what pairs with what."""

import itertools
import sqlite3
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from torch_gekpls.cli.inputs import RunTables
from torch_gekpls.cli.options import parser
from torch_gekpls.io.tables.reading import read_table
from torch_gekpls.io.tables.table import Dialect

RNG = np.random.default_rng(0)
X, Y, DY = RNG.normal(size=(6, 3)), RNG.normal(size=(6, 2)), RNG.normal(size=(6, 2, 3))
INPUTS = dict(zip(["span", "chord", "twist"], X.T, strict=True))
RUNS = pd.DataFrame(INPUTS | {"CD": Y[:, 0], "CL": Y[:, 1]})
NAMED = "--inputs span,chord,twist --output CD,CL"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dataset(line):
    options = parser().parse_args(["fit", *line.split()])
    return RunTables.read(options).dataset(options.output)


def table(name, **dialect):
    return read_table(Path(name), Dialect(**dialect))


def hdf5(name, arrays):
    with h5py.File(name, "w") as store:
        store.update(arrays)


SAVERS = {"a.npz": lambda name, x: np.savez(name, **x), "a.mat": scipy.io.savemat, "a.h5": hdf5}
SLOPES = {
    "one for each pair": {
        f"d{output}_d{name}": DY[:, i, j]
        for (i, output), (j, name) in itertools.product(enumerate(["CD", "CL"]), enumerate(INPUTS))
    },
    "one for each output": {"dCD": DY[:, 0], "dCL": DY[:, 1]},
    "one for each input": {f"dy_d{name}": DY[..., j] for j, name in enumerate(INPUTS)},
    "one in all": {"dy": DY},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize("layout", SLOPES)
def test_arrays_pair_by_name_in_any_order(file, layout):
    SAVERS[file](file, {**RUNS.to_dict("list"), **dict(reversed(SLOPES[layout].items()))})
    np.testing.assert_array_equal(dataset(f"{file} {NAMED} --gradients d*").dy, DY)


def test_parts_of_arrays_keep_their_places():
    np.savez("a.npz", X=X, y=Y, dy=DY)
    found = dataset("a.npz --inputs X3,X1,X2 --output y2,y1")
    np.testing.assert_array_equal(found.dy, DY[:, ::-1][..., [2, 0, 1]])
    np.testing.assert_array_equal(dataset("a.npz --output y2").dy, DY[:, 1:])
    np.savez(
        "a.npz", tip=X[:, 0], twist=X[:, 1:], f=Y[:, 0], df_twist=DY[:, 0, 1:], df_tip=DY[:, 0, 0]
    )
    found = dataset("a.npz --inputs tip,twist --output f --gradients df*")
    np.testing.assert_array_equal(found.dy, DY[:, :1])


def test_the_numbers_of_an_arrays_columns_are_no_names():
    pd.DataFrame(np.c_[X, Y[:, 0]], columns=["x3", "x1", "x2", "f"]).to_csv("a.csv", index=False)
    np.savez("g.npz", dy=DY[:, 0])
    found = dataset("a.csv --inputs x* --output f --gradient-file g.npz")
    np.testing.assert_array_equal(found.dy, DY[:, :1])


def test_an_order_that_shapes_or_names_contradict_is_refused():
    np.savez("a.npz", X=X, y=Y, dy=DY.transpose(0, 2, 1))
    with pytest.raises(ValueError, match=r"expected \(6, 2, 3\).*transposed"):
        dataset("a.npz")
    np.savez("a.npz", **RUNS, dchord=X[:, 0], dspan=X[:, 1], dtheta=X[:, 2])
    with pytest.raises(ValueError, match="'dchord' would go with 'span'"):
        dataset("a.npz --inputs 1-3 --output CD --gradients d*")
    np.savez("a.npz", **RUNS, g1=X[:, 0], g2=X[:, 1], g3=X[:, 2])
    with pytest.warns(UserWarning, match="their order counts"):
        found = dataset("a.npz --inputs 1-3 --output CD --gradients g*")
    np.testing.assert_array_equal(found.dy[:, 0], X)


@pytest.mark.parametrize("labels", [[0, 1, 2], [*INPUTS]])
def test_a_file_for_each_run_pairs_runs_rows_and_columns_by_name(labels):
    numbers = [4, 10, 1, 7, 2, 3]
    RUNS.assign(Design=numbers).to_csv("a.csv", index=False)
    for number, slopes in zip(numbers, DY, strict=True):
        own = pd.DataFrame(slopes.T, pd.Index(labels, name="iVar"), ["Grad_CD", "Grad_CL"])
        own.iloc[RNG.permutation(3), RNG.permutation(2)].to_csv(f"DSN_{number:03}.dat")
    np.testing.assert_array_equal(dataset(f"a.csv {NAMED} --gradient-file DSN*").dy, DY)
    found = dataset("a.csv --inputs 1-3 --output CL --gradient-file DSN*")
    np.testing.assert_array_equal(found.dy, DY[:, 1:])


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_row_labels_are_no_input_but_show_another_order(kind):
    def saved(frame, name):
        getattr(frame.set_axis([3, 5, 6, 9, 11, 20]) if name != "z" else frame, f"to_{kind}")(name)

    saved(RUNS[[*INPUTS]], "x"), saved(RUNS[["CD"]], "y")
    found = dataset("x --output-file y")
    assert ([*found.X], [*found.y]) == ([*INPUTS], ["CD"])
    saved(RUNS[["CD"]].set_axis([5, 3, 6, 9, 11, 20]), "z")
    with pytest.raises(ValueError, match="another order"):
        dataset("x --output-file z")


@pytest.mark.parametrize("index", [pd.RangeIndex(0, 6, 2), pd.Index([0.0, 2, 4])])
def test_parquets_named_index_and_decimals_are_numbers(index):
    drag = [Decimal("0.125"), None, Decimal("-7.5")]
    pd.DataFrame({"drag": drag, "who": ["a", "a", "b"]}, index.rename("alpha")).to_parquet("a")
    assert table("a").names == ["alpha", "drag", "who"]
    np.testing.assert_array_equal(table("a").numbers([0, 1]).T, [[0, 2, 4], [0.125, np.nan, -7.5]])


def test_matlab_73_keeps_only_its_plain_numbers():
    long = np.ones((1, 40), "u2")
    with h5py.File("a.mat", "w", userblock_size=512) as store:
        store.update({"a": X.T, "#refs#/b": long, "old/a": long, "note": long, "when": long})
        for name, kind in {"a": "double", "old": "struct", "note": "char", "when": "table"}.items():
            store[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(table("a.mat").cells, X)


def test_hdf5s_fill_is_missing_and_packed_numbers_are_unpacked():
    with h5py.File("a.h5", "w") as store:
        store.update({"a": np.float32([1, -9.9, 3]), "b": np.int16([2, 4, -1]), "run": np.zeros(9)})
        store["a"].attrs["_FillValue"] = -9.9
        store["b"].attrs.update(missing_value=[-1], scale_factor=0.5, add_offset=10)
        store["run"].attrs["NAME"] = "This is a netCDF dimension but not a netCDF variable."
        store.create_dataset("c", (3,), "f8", fillvalue=-999)[1:] = 5
        store.create_dataset("d", (3,), "f8", fillvalue=1)[1:] = 5
    expected = [[1, np.nan, 3], [11, 12, np.nan], [np.nan, 5, 5], [1, 5, 5]]
    np.testing.assert_array_equal(table("a.h5").cells.T, expected)


@pytest.mark.parametrize("spelling", ["-nan(ind)", "1.#QNAN", "-1.#IND00e+000", "NaNQ", "nan(0x8)"])
def test_other_spellings_of_nan(spelling):
    Path("a").write_text(f"x,f,g\n1,2,{spelling}\n2,{spelling},1\n3,4,5\n4,5,6\n")
    with pytest.warns(UserWarning, match="left out 1 of 4"):
        found = dataset("a --inputs x --output f --gradients g")
    np.testing.assert_array_equal(found.dy.ravel(), [np.nan, 5, 6])


def test_one_row_of_touching_numbers_among_many():
    rows = [" 1.50E+00 2.50E+00 3.50E+00"] * 999
    rows[101] = " 1.50E+00-2.50-100-3.50E+00"
    Path("a").write_text("\n".join(["a b c", *rows, ""]))
    assert table("a").numbers([0, 1, 2])[101].tolist() == [1.5, -2.5e-100, -3.5]


def test_a_date_is_not_two_numbers():
    Path("a").write_text("day a b\n12.05.2020 1 2\n13.05.2020 3 4\n14.05.2020 5 nan\n")
    np.testing.assert_array_equal(table("a").numbers([1, 2]), [[1, 2], [3, 4], [5, np.nan]])


@pytest.mark.parametrize("form", ["{:.6e}", "{:.4f}", "{!r}", "{:g}", "{:.0f}"])
def test_a_cut_that_changes_a_number_tenfold_is_doubted_and_a_whole_line_is_not(form):
    for seed in range(10):
        values = np.random.default_rng(seed).uniform(1, 3, 12) * (1e-7 if "f" not in form else 1e3)
        whole = "a,b\n" + "\n".join(f"{i},{form.format(x)}" for i, x in enumerate(values.tolist()))
        for lost in range(len(form.format(float(values[-1]))) if seed == 0 else 1):
            Path("a").write_text(whole[: len(whole) - lost])
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                read = table("a").numbers([1])[-1, 0]
            is_doubted = any("looks cut" in str(one.message) for one in said)
            assert not is_doubted if not lost else is_doubted or 0.2 < read / values[-1] < 5


def test_an_unknown_binary_file_is_called_that():
    with sqlite3.connect("cases.sql") as store:
        store.execute("create table runs (x real)")
    store.close()
    with pytest.raises(ValueError, match=r"binary file of an unknown kind .SQLite"):
        table("cases.sql")
    for content in (X.tobytes(), np.arange(900, dtype="i2").tobytes(), RNG.bytes(300)):
        Path("a").write_bytes(content)
        with pytest.raises(ValueError, match="binary file of an unknown kind"):
            table("a")


def workbook(covers=(), **cells):
    book = openpyxl.Workbook()
    for row in [[*RUNS], *RUNS.round(3).to_numpy().tolist()]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    for value in covers:
        book.create_sheet(index=0)["A1"] = value
    book.save("a.xlsx")


@pytest.mark.filterwarnings("error")
def test_a_cover_sheet_is_passed_if_only_one_has_numbers():
    workbook(["Read me"])
    np.testing.assert_array_equal(table("a.xlsx").cells, RUNS.round(3))
    workbook([7, "Read me"])
    with pytest.raises(ValueError, match="give --sheet, of Sheet2, Sheet1, Sheet"):
        table("a.xlsx")


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"])
def test_a_formula_without_its_value_is_named_where_it_is_used(stored):
    workbook(D4="=A4*2")
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            new.writestr(name, content.replace(b"<v />", stored))
    with pytest.raises(ValueError, match=r"line 4, column CD: .* formula with no stored value"):
        dataset(f"b.xlsx {NAMED}")
    assert len(dataset("b.xlsx --inputs 1-3 --output CL").X) == 6


def test_far_cells_are_left_out_or_refused_by_name():
    workbook(XFD1048576="x")
    with pytest.warns(UserWarning, match="XFD1048576"):
        np.testing.assert_array_equal(table("a.xlsx", memory_limit_gb=0.01).cells, RUNS.round(3))
    workbook(**{f"XFD{row}": 1 for row in range(1, 30)})
    with pytest.raises(ValueError, match=r"reaches the cell XFD29 .* over the limit"):
        table("a.xlsx", memory_limit_gb=0.01)
