"""One table of runs, in the forms that other programs write it."""

import bz2
import gzip
import io
import lzma
import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import torch_gekpls as gk
from tests.helpers import data
from torch_gekpls.cli.options import parser
from torch_gekpls.io.tables.datasets import training_data
from torch_gekpls.io.tables.reading import read_table
from torch_gekpls.io.tables.table import Dialect

NAMES = ["x1", "x2", "f", "g1", "g2"]
RUNS = np.column_stack(data(8, 2)).round(4)
FRAME = pd.DataFrame(RUNS, columns=NAMES)
CSV = FRAME.to_csv(index=False)
HEAD, *ROWS = CSV.splitlines()
SPACED = [row.replace(",", "  ") for row in ROWS]
QUOTED = [f'"{name}"' for name in NAMES]
COLUMNS = "--inputs x* --output f --gradients g*"


def text(*lines):
    return "\n".join(lines) + "\n"


def summarised(**rows):
    return pd.concat([FRAME, pd.DataFrame(rows).T]).to_csv(index_label="case")


FORMS = {
    "SU2 project": text("VARIABLES=" + "     , ".join(QUOTED), *ROWS),
    "SU2 history": text(",   ".join(QUOTED) + "  ", *(row.replace(",", " ,  ") for row in ROWS)),
    "Tecplot": text('TITLE = "2 runs"', "VARIABLES = " + " ".join(QUOTED), "ZONE I=8", *SPACED),
    "Tecplot, bare": text("variables = " + ", ".join(NAMES), 'zone t="a", f=point', *SPACED),
    "Tecplot, a name a line": text(
        "VARIABLES = " + "\n".join(QUOTED),
        'ZONE T="a"\n STRANDID=0, SOLUTIONTIME=0\n I=4, J=1, K=1, ZONETYPE=Ordered',
        " DATAPACKING=POINT\n DT=(SINGLE SINGLE SINGLE SINGLE SINGLE )",
        *SPACED[:4],
        'ZONE T="b", I=4',
        *SPACED[4:],
    ),
    "SU2, continued": text(
        "VARIABLES = \\", " , ".join(QUOTED[:2]) + ", \\", ",".join(QUOTED[2:]), *ROWS
    ),
    "Tecplot elements": text(
        "VARIABLES = " + " ".join(QUOTED),
        'ZONE T="a N=1"\n Nodes=5, Elements=40\n ZONETYPE=FETriangle, DATAPACKING=POINT',
        *SPACED[:5],
        *["1 2 3"] * 40,
        "ZONE N=3, E=1, F=FEPOINT, ET=QUADRILATERAL",
        *SPACED[5:],
        "1 2 3 3 1",
        "GEOMETRY X=1, Y=2, T=LINE\n1\n2\n0 0\n1 1",
    ),
    "line breaks in quotes": text(
        '"the\n""case""",' + HEAD, *(f'"run\n\n{i}, 2",{x}' for i, x in enumerate(ROWS))
    ),
    "Fortran's widths": text(" ".join(NAMES), *("".join(f"{x: .4E}" for x in row) for row in RUNS)),
    "more words than numbers": text(HEAD + ",a,b,c,d,e,h,i", *(x + ",w1" * 7 for x in ROWS)),
    "Fluent report": text('"rfile"', '"Iteration" "f etc.."', f"({' '.join(QUOTED)})", *SPACED),
    "Fluent plot": text(
        '(title "f")', f"(labels {' '.join(QUOTED)})", '((xy/key/label "wall")', *SPACED, ")"
    ),
    "OpenFOAM": text(
        "# Force coefficients\n# magUInf : 2.0e+01\n# CofR : (0 0 0)\n#",
        "# " + "    \t".join(NAMES),
        *(row.replace(",", "  \t") for row in ROWS),
    ),
    "OpenFOAM vectors": text(
        "# " + " ".join(NAMES), *("{}\t{}\t{}\t({} {})".format(*row) for row in RUNS)
    ),
    "R": text(" ".join(QUOTED), *(f'"{i + 1}" {row}' for i, row in enumerate(SPACED))),
    "R with named rows": text(HEAD, *(f"run{i},{row}" for i, row in enumerate(ROWS))),
    "plain units": text(HEAD, "m,deg,N,N/m,N/deg", *ROWS),
    "units with a one": text(HEAD, "mm,1,kg m^2,Pa,furlong", *ROWS),
    "commented units": text("# " + " ".join(NAMES), "# m s N N/m N/s", *SPACED),
    "blank lines around": "\n\ntitle\n\n" + CSV + "\n\n",
    "no last line end, and Windows' others": CSV.replace("\n", "\r\n").rstrip(),
    "ids like Tecplot's records": text("id," + HEAD, *(f"T={i},{x}" for i, x in enumerate(ROWS))),
    "a bare comment": text("#", HEAD, *ROWS),
    "repeated header": text(HEAD, "[m],[m],[N],-,-", *ROWS[:3], HEAD, "[m],[m],[N],-,-", *ROWS[3:]),
    "totals": summarised(Mean=FRAME.mean().round(3), Max=FRAME.max(), **{"Total:": FRAME.sum()}),
    "described": pd.concat([FRAME, FRAME.describe()]).to_csv(),
    "a total in a column of numbers": text(HEAD, *ROWS, "Sum,," + str(FRAME.f.sum()) + ",,"),
    "a total without a label": text(HEAD, *ROWS, ",".join(map(str, FRAME.sum()))),
    "every id is like a comment": text("id," + HEAD, *(f"#{i},{x}" for i, x in enumerate(ROWS))),
}


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("runs.csv", CSV)


def hdf5(path, transposed=False):
    with h5py.File(path, "w", userblock_size=512 * transposed) as store:
        for name in NAMES:
            store[f"doe/{name}"] = FRAME[[name]].T if transposed else FRAME[name]
    if transposed:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "csv.gz": lambda path: path.write_bytes(gzip.compress(CSV.encode())),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV.encode())),
    "quick.bz2": lambda path: path.write_bytes(bz2.compress(CSV.encode(), 1)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(CSV.encode("utf-16"))),
    "zip": zipped,
    "xlsx": lambda path: pd.read_csv(io.StringIO(FORMS["totals"])).to_excel(path, startrow=2),
    "parquet": FRAME.to_parquet,
    "npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "mat": lambda path: scipy.io.savemat(path, {**FRAME.to_dict("list"), "about": {"a": 1}}),
    "v73.mat": lambda path: hdf5(path, True),
    "h5": hdf5,
}


def assert_is_the_table(path):
    found = training_data(read_table(path, Dialect()), ["x*"], ["f"], ["g*"])
    np.testing.assert_array_equal(np.column_stack([found.X, found.y, found.dy[:, 0]]), RUNS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_text_from_other_programs(form, tmp_path):
    (tmp_path / "runs").write_text(FORMS[form])
    assert_is_the_table(tmp_path / "runs")
    # As it is on the disk, pandas may read it by itself; compressed, it gets only the rows.
    (tmp_path / "runs").write_bytes(gzip.compress(FORMS[form].encode()))
    assert_is_the_table(tmp_path / "runs")


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats_are_read_refused_for_size_and_named_if_cut(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"runs.{suffix}")
    assert_is_the_table(path)
    with pytest.raises(ValueError, match=r"unpacking .* over the limit"):
        read_table(path, Dialect(memory_limit_gb=1e-7))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(path, Dialect())


def test_an_array_is_refused_from_its_declared_size(run):
    with zipfile.ZipFile("big.npz", "w") as archive, archive.open("X.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 3)}
        np.lib.format.write_array_header_1_0(member, header)
    assert "over the limit" in run("fit big.npz")[1]


@pytest.mark.parametrize(
    ("content", "status", "message"),
    [
        (FORMS["totals"], 0, r"note: .*lines 10 \(Mean\), 11 \(Max\), 12 \(Total\)"),
        (summarised(max=FRAME.iloc[0] + 0.01), 0, "9 runs.*were kept"),
        (FORMS["plain units"], 0, "note: .*line 2 was taken as units"),
        (FORMS["repeated header"], 0, "note: .*repeated.* 6, 7"),
        (text(HEAD, *ROWS[:6], "#" + ROWS[6], "% " + ROWS[7]), 0, r"left out 2 rows.*8, 9"),
        (text(HEAD, *ROWS[:3], "x2,x1,f,g2,g1", *ROWS[3:]), 1, "line 5: a second header"),
        (FORMS["Tecplot"].replace("I=8", "I=8, F=BLOCK"), 1, "block packing"),
        (text(HEAD[:-3], *ROWS), 1, "line 2: 5 cells, but the table has 4"),
        (CSV.replace(",f,", ",ff,"), 1, "did you mean 'ff'"),
    ],
)
def test_nothing_is_dropped_or_guessed_silently(run, content, status, message):
    found = run(f"fit runs {COLUMNS} --model gekpls", runs=content)
    assert found[0] == status
    assert re.search(message, found[1], re.DOTALL)


def test_a_corner_of_a_grid_is_no_total(tmp_path):
    (tmp_path / "runs").write_text(text("a,b,c", "1,0,0", "0,1,0", "0,0,1", "1,1,1"))
    assert len(read_table(tmp_path / "runs", Dialect()).cells) == 4


def test_names_that_are_numbers(run):
    fit, indexed = "fit runs --model kriging --save m", pd.DataFrame(RUNS).to_csv()
    assert "ambiguous" in run(f"{fit} --inputs 2-3 --output 4", runs=indexed)[1]
    for columns in ("--inputs column2-3 --output column4", "--inputs 0 1 --output 2"):
        assert run(f"{fit} {columns}")[0] == 0
        assert gk.load("m").input_names == ("0", "1")
    assert 'no column "1"' in run("predict m queries", queries=",0,7\n0,.3,.4\n1,.5,.6\n")[1]
    assert "8 runs" in run(f"{fit} --inputs a 0.5 --output f", runs=text("a,0.5,f,3,4", *ROWS))[1]
    bare = text("10,20,30,40,50", *ROWS)
    assert "give --header 1" in run(f"{fit} --inputs 1-2 --output 3", runs=bare)[1]
    assert "8 runs" in run(f"{fit} --inputs 10 20 --output 30 --header 1")[1]
    assert "9 runs" in run(f"{fit} --inputs 1 --output 2", runs=text("0.5,1,2,3,4", *ROWS))[1]


def test_brackets_in_a_pattern(run):
    content = text("dv.x[0],dv.x[1],f,df/dx[1],df/dx[0]", *ROWS)
    line = "fit runs --inputs dv.x[*] --output f --gradients df/dx[*] --model gekpls"
    assert "dv.x[0] <- df/dx[0], dv.x[1] <- df/dx[1]" in run(line, runs=content)[1]


def test_runs_in_several_files_and_from_standard_input(run, monkeypatch):
    expected = gk.GEKPLS(RUNS[:, :2], RUNS[:, 2], RUNS[:, 3:]).fit().predict([[0.3, 0.4]])
    named = FRAME.rename(lambda i: f"run {i}").rename_axis("id")
    files = {"X": named[NAMES[:2]].to_csv(), "Y": named[NAMES[2:]].to_csv()}
    for i, row in enumerate(RUNS):
        lines = (f"{k} , {slope} , 0.001" for k, slope in enumerate(row[3:]))
        files[f"grad{i + 5}.dat"] = text('VARIABLES="VARIABLE","GRADIENT","FINDIFF_STEP"', *lines)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CSV.encode())))
    for source in (
        f"X --output-file Y {COLUMNS}",
        "X --output-file Y --inputs x* --output f --gradient-file grad*.dat",
        f"- {COLUMNS}",
    ):
        assert run(f"fit {source} --model gekpls --save m", **files)[0] == 0
        np.testing.assert_allclose(gk.load("m").predict([[0.3, 0.4]]), expected)
    reversed_runs = named[NAMES[2:]][::-1].to_csv()
    assert "another order" in run(f"fit X --output-file Y {COLUMNS}", Y=reversed_runs)[1]


def test_a_header_of_twenty_thousand_columns(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 20_001))
    names = [f'"{kind}{i}"' for kind in "xg" for i in range(10_000)]
    np.savetxt(
        tmp_path / "runs", values, delimiter=",", header=",".join([*names, "f"]), comments=""
    )
    found = training_data(read_table(tmp_path / "runs", Dialect()), ["x*"], ["f"], ["g*"])
    np.testing.assert_array_equal(found.dy[:, 0], values[:, 10_000:-1])


def test_predict_keeps_ids_and_doubts_far_queries(run):
    run(f"fit runs {COLUMNS} --model gekpls --save m", runs=CSV)
    queries = "id,x2,x1,Re,who\n007,.5,.5,3.5,=me\n008,9,.5,4.5,you\n"
    status, printed = run("predict m queries --output f", queries=queries)
    assert status == 0
    assert re.search(
        r"1 of 2 queries lie far .*lines 3.*x2 is 9.*\nnote: wrote the file f", printed
    )
    written = pd.read_csv("f", dtype=str)
    assert list(written) == ["x1", "x2", "f_mean", "f_std", "id", "who"]
    assert written[["id", "who"]].to_numpy().tolist() == [["007", "'=me"], ["008", "you"]]


def test_gradients_that_go_unused_or_to_the_wrong_output_are_mentioned(run):
    assert "ignores the gradients" in run(f"fit runs {COLUMNS} --model kpls", runs=CSV)[1]
    assert "no gradients were used" in run("fit runs --inputs x* --output f --model kpls")[1]
    two = FRAME.set_axis(["x1", "x2", "Lift", "dlift1", "dlift2"], axis=1).assign(Drag=FRAME.f)
    line = "fit runs --inputs x* --gradients dlift* --model gekpls --output"
    assert "belong to Lift" in run(f"{line} Drag", runs=two.to_csv())[1]
    assert "belong to" not in run(f"{line} Lift")[1]


def test_many_pairings_take_one_short_line(run):
    np.savez("runs.npz", **dict(zip(["X", "y", "dy"], data(5, 50), strict=True)))
    assert (
        "X1 <- dy1, X2 <- dy2, ..., X50 <- dy50 (50 pairs)\n"
        in run("fit runs.npz --model gekpls")[1]
    )


def test_an_unusable_target_is_refused_before_the_file_is_read(run, monkeypatch):
    assert "picture format" in run("fit nothing.csv --plot fit.doc")[1]

    def read_only(*_, **__):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr("pathlib.Path.touch", read_only)
    assert "cannot write m: Read-only" in run("fit nothing.csv --save m")[1]


def test_every_flag_has_help():
    commands = parser()._subparsers._group_actions[0].choices.values()
    assert [a.dest for command in commands for a in command._actions if not a.help] == []


def started(preamble, *arguments):
    script = f"import sys\n{preamble}\nfrom torch_gekpls.cli import main\nsys.exit(main())"
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )


def test_help_needs_no_torch():
    result = started("sys.modules.update(torch=None, pandas=None)", "fit", "--help")
    assert (result.returncode, result.stderr) == (0, "")
    assert "--gradient-file" in result.stdout


def test_an_interrupt_while_torch_loads_is_quiet():
    hook = "e == 'import' and a[0] == 'torch' and signal.raise_signal(signal.SIGINT)"
    # A shell starts a background job with interrupts ignored, and its children inherit that.
    heeded = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    result = started(f"{heeded}; sys.addaudithook(lambda e, a: {hook})", "fit", "runs.csv")
    assert (result.returncode, result.stderr) == (130, "error: interrupted\n")
