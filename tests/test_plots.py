import io
import sys

import matplotlib.font_manager
import numpy as np
import pandas as pd
import pytest

import torch_gekpls as gk
from tests.helpers import data, two_outputs
from torch_gekpls import plots


def test_plots_show_the_models_own_numbers():
    X, y, dy = data()
    model = gk.GEKPLS(X, y, dy).fit()
    dots = plots.plot_validation(model).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(dots.T, [y, model.leave_one_out().mean], atol=1e-12)
    bars = [bar.get_width() for bar in plots.plot_importance(model).axes[0].patches]
    np.testing.assert_allclose(bars, model.importance().sort().values)
    position, mean = plots.plot_slice(model, "x2", through=X[0]).axes[0].lines[0].get_data()
    np.testing.assert_allclose(
        mean[7], model.predict([X[0, 0].item(), position[7], X[0, 2].item()])
    )


def test_summary_has_a_row_for_each_output():
    X, y, dy = two_outputs()
    assert len(plots.plot_summary(gk.GEKPLS(X, y, dy).fit(), X, y).axes) == 6


def drawn(names):
    X, y, dy = data(8, len(names))
    model = gk.GEKPLS(pd.DataFrame(X.numpy(), columns=names), pd.Series(y, name=names[0]), dy).fit()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plots.plot_summary(model).savefig(picture := io.StringIO(), format="svg")
    return picture.getvalue()


@pytest.mark.filterwarnings("error")
def test_names_are_drawn_as_typed():
    names = [
        r"$\foo$",
        "US$ to A$",
        r"a\$b",
        "высота",
        "ℊ",
    ]  # the last only in another bundled font
    picture = drawn(names)
    assert all(f">{name}<" in picture for name in names) and f"for {names[0]}:" in picture


def test_letters_that_no_font_has_get_one_warning(monkeypatch):
    fonts = matplotlib.font_manager.fontManager
    monkeypatch.setattr(fonts, "ttflist", [x for x in fonts.ttflist if x.name == "DejaVu Sans"])
    with pytest.warns(UserWarning) as said:
        assert ">□□ 1<" in drawn(["抗力 1", "马赫数"])
    assert ["no installed font" in str(one.message) for one in said] == [True]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"torch-gekpls\[plot\]"):
        plots.plot_importance(gk.GEKPLS(*data()))
