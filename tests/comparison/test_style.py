from yb_jax.comparison.report.style import new_panels, style_of
from yb_jax.comparison.report.tables import CONTROLS
from yb_jax.layers import MIXERS


def test_no_two_mixers_look_alike_even_in_grey_and_the_controls_are_grey():
    styles = {name: style_of(name) for name in MIXERS}
    assert len({(style["marker"], style["linestyle"]) for style in styles.values()}) == len(MIXERS)
    assert all(styles[name]["color"][1:] == 3 * styles[name]["color"][1:3] for name in CONTROLS)
    assert style_of("$mine")["label"] == r"\$mine"


def test_a_panel_for_each_of_eight_tasks_fits_a_page():
    figure, panels = new_panels(8)
    assert len(panels) == len(figure.axes) == 8 and max(figure.get_size_inches()) < 11
