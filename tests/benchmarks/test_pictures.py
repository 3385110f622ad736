"""The manual's computed picture."""

import numpy as np

from benchmarks import pictures


def test_the_spreading_starts_at_one_token_and_keeps_its_energy(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(pictures, "save_figure", lambda figure, path: figures.append(figure))
    pictures.draw_spreading(tmp_path / "spreading.png")
    images = [image for panel in figures[0].axes for image in panel.images]
    assert len(images) == 3
    for energy in (10 ** np.asarray(image.get_array()) - 1e-6 for image in images):
        assert np.allclose(energy.sum(1), 1, atol=1e-6)
        assert energy[0, 128] > 0.999 and energy[-1, 128] < 0.95
