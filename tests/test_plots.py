import numpy as np
import pytest

from pdanse_jax import Gaussian, plots

TURNING = Gaussian(np.array([[3.0], [-3.0], [-2.7]]), np.full((3, 1, 1), 0.25))


def test_an_angle_is_drawn_without_a_jump_inside_its_band(tmp_path):
    figure = plots.estimate_figure(TURNING, np.array([[-3.1], [3.1], [np.nan]]), angles=(0,))
    (axes,) = figure.axes
    estimate, truth = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(estimate, [3.0, 2 * np.pi - 3.0, 2 * np.pi - 2.7])
    np.testing.assert_allclose(truth, [2 * np.pi - 3.1, 3.1, np.nan])
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(3 - 0.98)
    plots.save_figure(tmp_path / "turn.png", figure)
    assert (tmp_path / "turn.png").read_bytes().startswith(b"\x89PNG")


def test_bad_input_is_refused_and_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="truth has shape"):
        plots.estimate_figure(TURNING, np.zeros((2, 1)))
    with pytest.raises(ValueError, match="name ends in"):
        plots.save_figure(tmp_path / "turn.doc", plots.estimate_figure(TURNING))
    assert not list(tmp_path.iterdir())


def test_variances_alone_give_the_band_and_a_masked_truth_is_not_drawn():
    truth = np.ma.masked_equal([[1.0], [-999.0], [2.0]], -999)
    (axes,) = plots.estimate_figure(TURNING._replace(cov=TURNING.cov[..., 0]), truth).axes
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(3 + 0.98)
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), [1, np.nan, 2])


def test_a_filter_is_drawn_beside_the_smoother_with_its_own_band():
    filtered = Gaussian(np.array([[-3.1], [3.1], [-2.6]]), np.ones((3, 1)))
    (axes,) = plots.estimate_figure(TURNING, filtered=filtered, angles=(0,)).axes
    assert [line.get_label() for line in axes.lines] == ["filter", "smoother"]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [2 * np.pi - 3.1, 3.1, 2 * np.pi - 2.6])
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(3.1 - 1.96)
