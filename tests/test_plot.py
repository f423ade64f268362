import importlib
import sys
import types

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path

import jaxeig
from jaxeig import plot

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def stars(ax):
    return [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "*"]


def test_the_circle_shows_the_form_and_its_maxima():
    ax = plot.sphere([[1.0, 2.0], [2.0, 1.0]])
    degrees, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, 1 + 2 * np.sin(np.radians(2 * degrees)), atol=1e-12)
    np.testing.assert_allclose(stars(ax), [[45, 3], [-135, 3]], atol=1e-9)


def test_the_stars_lie_in_the_highest_band_of_each_disc():
    _, given = plt.subplots()
    ax = plot.sphere(jaxeig.gallery.example("kofidis-regalia"), ax=given)
    assert ax is given
    assert {"0.8893", "0.8169", "0.3633"} < {text.get_text() for text in ax.texts}
    for star, bands in zip(sorted(stars(ax), key=tuple), ax.collections, strict=True):
        outlines = bands.get_paths()[-1].to_polygons()
        assert any(Path(outline).contains_point(star) for outline in outlines)
    ax.figure.canvas.draw()


def test_a_constant_form_is_drawn_without_maxima():
    assert not stars(plot.sphere(np.zeros((3,) * 4)))


def test_the_labels_of_the_axes_stand_where_those_directions_are_drawn():
    for axis, name in enumerate(["+x₁", "+x₂"]):
        ax = plot.sphere(np.array([0.0, 0, 0.01]) + np.eye(3)[axis])
        labels = np.array([text.get_position() for text in ax.texts if text.get_text() == name])
        assert len(labels) == 2 and np.linalg.norm(labels - stars(ax), axis=1).min() < 0.2


def test_glyphs_lie_on_a_grid_with_their_peaks():
    tensors = np.zeros((2, 3, 3, 3))
    tensors[0, 2, 0, 0], tensors[1, 0, 1, 1], tensors[1, 1] = 1, 2, np.nan
    peaks = jaxeig.local_maxima(tensors, 2, order=2)
    for normalize, size in (True, 1), (False, 0.5):
        ax = plot.glyphs(tensors, peaks, order=2, normalize=normalize)
        surfaces, lines = ax.collections
        corners = np.concatenate([path.vertices for path in surfaces.get_paths()])
        assert {tuple(place) for place in corners.round().tolist()} == {(0, 2), (1, 0)}
        assert corners[corners[:, 1] > 1, 0].max() == pytest.approx(0.44 * size)
        assert corners[:, 1].min() == pytest.approx(-0.44)
        expected = [[-0.484 * size, 2], [0.484 * size, 2]], [[1, -0.484], [1, 0.484]]
        np.testing.assert_allclose(lines.get_segments(), expected, atol=1e-9)
    ax.figure.canvas.draw()


@pytest.mark.slow
def test_copper_is_stiffest_along_a_diagonal():
    copper = np.diag([47.0, 47, 47, 75.4, 75.4, 75.4])
    copper[:3, :3] += 121.4
    ax = plot.young(np.triu(copper))
    assert {"max 191.1", "min 66.69"} < {text.get_text() for text in ax.texts}
    for star, bands in zip(sorted(stars(ax), key=tuple), ax.collections, strict=True):
        assert bands.levels[-2] < 191.1 < bands.levels[-1]
        outlines = bands.get_paths()[-1].to_polygons()
        assert any(Path(outline).contains_point(star) for outline in outlines)
    with pytest.raises(ValueError, match="not positive definite"):
        plot.young(-copper)


def test_convergence():
    history = types.SimpleNamespace(value=[1, 2, 2], bound=[np.inf, 3, 2], residual=[1, 0.1, 0])
    left, right = plot.convergence(history)
    assert [line.get_label() for line in left.lines] == ["bound", "value"]
    assert right.lines[0].get_ydata().tolist() == [np.inf, 1, 0] and right.get_yscale() == "log"
    left.figure.canvas.draw()


def test_bad_input():
    with pytest.raises(ValueError, match="dimension 4"):
        plot.sphere(np.eye(4))
    with pytest.raises(ValueError, match="batch axes"):
        plot.sphere(jaxeig.Dense(np.ones((5, 3, 3)), order=2))
    with pytest.raises(ValueError, match="NaN"):
        plot.sphere(np.full((3, 3), np.nan))
    with pytest.raises(ValueError, match="from 1 to 1,024 members"):
        plot.glyphs(np.ones((40, 40, 3)), order=1)
    with pytest.raises(ValueError, match="peaks have batch shape"):
        plot.glyphs(np.ones((4, 3)), (None, np.ones((5, 2, 3)), None), order=1)
    with pytest.raises(ValueError, match="pass one crystal"):
        plot.young(np.ones((2, 6, 6)))
    with pytest.raises(TypeError, match="history"):
        plot.convergence([1.0, 2.0])
    assert not plt.get_fignums()


def test_says_how_to_get_matplotlib(monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxeig.plot")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxeig.plot")
