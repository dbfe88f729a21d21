"""Figures for a paper: the user's style and size, real fonts, and a chosen resolution."""

import matplotlib
import numpy as np
import pytest
from cases import chain
from matplotlib.colors import to_hex
from matplotlib.image import imread

import mspm_uq as uq

TITLE = "Feed pump"


@pytest.fixture(scope="module")
def result():
    study = chain({"rate": "0.01 * a * b * load"}, factors={"load": "lognormal(mu=0, sigma=0.5)"})
    grid = {"a": [1, 2, 3], "b": [1, 2, 4]}
    return uq.run(
        study.replace({"title": TITLE, "parameters": {"a": 1, "b": 1}, "grid": grid, "costs.failure": 9})
    )


def test_every_figure_takes_the_width_of_a_column_and_has_no_study_title(result):
    assert {"grid", "grid_beside", "distribution"} <= set(result.figures)
    with matplotlib.rc_context({"figure.figsize": (3.4, 2.4)}):
        for name in result.figures:
            figure = result.plot(name)
            assert figure.get_figwidth() <= 3.4, name
            titles = [figure.get_suptitle(), *(axes.get_title() for axes in figure.axes)]
            assert TITLE not in "".join(titles)


def test_the_users_colours_and_font_size_are_kept(result):
    style = {"axes.prop_cycle": matplotlib.cycler(color=["#123456", "#654321"]), "font.size": 13}
    with matplotlib.rc_context(style):
        axes = result.plot("failure_rate").axes[0]
    assert to_hex(axes.lines[0].get_color()) in ("#123456", "#654321")
    assert axes.xaxis.label.get_fontsize() == 13


def test_a_pdf_embeds_truetype_fonts(result, tmp_path):
    result.save(tmp_path, figures="pdf")
    content = (tmp_path / "reliability.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content


def test_png_files_have_the_resolution_that_is_asked(command, tmp_path, result):
    result.save(tmp_path / "saved", figures=None)
    assert command("report", "saved", "--dpi", "300")[0] == 0
    width = result.plot("reliability").get_figwidth()
    assert np.shape(imread(tmp_path / "saved" / "reliability.png"))[1] == round(300 * width)
