import warnings

import numpy as np

from yb_jax.comparison.report import style
from yb_jax.comparison.report.plots import plot_confusion
from yb_jax.comparison.report.style import new_panels, style_of
from yb_jax.comparison.report.tables import CONTROLS
from yb_jax.layers import MIXERS


def test_no_two_mixers_look_alike_even_in_grey_and_the_controls_are_grey():
    styles = {name: style_of(name) for name in MIXERS}
    assert len({(style["marker"], style["linestyle"]) for style in styles.values()}) == len(MIXERS)
    assert all(c[1:] == 3 * c[1:3] for c in (style_of(name)["color"] for name in CONTROLS))
    assert style_of("$mine")["label"] == r"\$mine"


def test_a_panel_for_each_of_eight_tasks_fits_a_page():
    figure, panels = new_panels(8)
    assert len(panels) == len(figure.axes) == 8 and max(figure.get_size_inches()) < 11


def test_any_name_can_be_drawn(tmp_path):
    figure, (panel,) = style.new_panels(1)
    panel.plot([0, 1], **style.style_of("_Mine"))
    style.add_legend(figure)
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == ["_Mine"]
    with warnings.catch_warnings(action="error"):
        plot_confusion({"情感": (["正面", "负面"], np.eye(2, dtype=int))}, tmp_path / "a.png")
