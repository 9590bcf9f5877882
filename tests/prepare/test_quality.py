"""The quality report says what was done to a recording, and draws it."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import ndimage, signal

import napari_firing_rates as fr
from napari_firing_rates.plots.quality import PAGE, draw_page

pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")
rng = np.random.default_rng
FRAMES = 600


def activity(count):
    return signal.lfilter([0.4], [1, -0.85], rng(0).poisson(0.03, (FRAMES, count)), axis=0)


def page_text(report):
    figure = Figure(figsize=PAGE, dpi=40)
    draw_page(figure, report)
    figure.draw_without_rendering()
    texts = figure.findobj(Text)
    return " ".join(" ".join(text.get_text() for text in texts).split())


@pytest.fixture(scope="module")
def spoilt():
    """Four cells that bleach by 30% and move once. One saturates, and 20 frames are dark."""
    labels = np.zeros((40, 40), int)
    for label, (y, x) in enumerate([(8, 8), (8, 26), (26, 8), (26, 26)], 1):
        labels[y : y + 6, x : x + 6] = label
    texture = ndimage.gaussian_filter(rng(1).uniform(0, 600, labels.shape), 1)
    cells = np.pad(600 * (1 + activity(4)), ((0, 0), (1, 0)))
    light = (texture + cells[:, labels]) * np.linspace(1, 0.7, FRAMES)[:, None, None]
    light[500:510] = np.roll(light[500:510], 2, axis=2)
    light[200:220] = 5
    movie = rng(2).poisson(light).astype(np.uint16)
    movie[300:330, 10, 10] = 4095
    return movie, labels


def test_a_raw_movie_with_rois(spoilt):
    report = fr.quality_report(*spoilt, frame_rate=10)
    assert report.kind == "quality"
    np.testing.assert_allclose(report["mean"], spoilt[0].mean(axis=0), rtol=1e-5)
    # The cells dim too while they are moved off their ROIs.
    assert np.flatnonzero(report.artefact == 1).tolist() == [*range(200, 220), *range(500, 510)]
    assert report.bleaching == pytest.approx(0.3, abs=0.04)
    assert report.shift_x[505] == pytest.approx(2, abs=0.2)
    assert np.argwhere(report.saturation.values).tolist() == [[10, 10]]
    assert report.saturation.max() == pytest.approx(30 / FRAMES)
    assert report.saturated.values.tolist() == [True, False, False, False]
    text = page_text(report)
    for fact in ("dark: 30", "Saturated (1): ROI 1", "at 200-219", "not corrected", "4 ROIs"):
        assert fact in text


def test_a_corrected_movie_without_rois(spoilt):
    steady = fr.correct_motion(spoilt[0])
    report = fr.quality_report(steady, frame_rate=10)
    np.testing.assert_array_equal(report.shift_x, steady.shift_x)
    assert (report.artefact[200:220] > 0).all() and "roi" not in report.dims
    assert "Motion (corrected)" in page_text(report)


def test_each_cells_noise_and_flags():
    noise = np.array([0.02, 0.02, 0.02, 0.02, 0.3, 0.02])
    signals = activity(6) * [1, 1, 1, 0, 5, 1]
    raw = 200 * (1 + signals + rng(1).normal(0, noise, signals.shape))
    raw[:, 5] -= 260
    report = fr.quality_report(raw, frame_rate=10)
    assert report.noise_level[3] == pytest.approx(100 * 0.954 * 0.02 / np.sqrt(10), rel=0.1)
    flagged = [np.flatnonzero(report[flag]).tolist() for flag in ("silent", "noisy", "no_baseline")]
    assert flagged == [[3], [4], [5]]
    assert "baseline is not clearly above zero" in report.attrs["warnings"][0]
    assert "No transients (1): ROI 3" in page_text(report)


def test_one_trace_of_dff():
    report = fr.quality_report(activity(1)[:, 0] + rng(1).normal(0, 0.02, FRAMES), frame_rate=10)
    assert report.attrs["values"] == "dff" and "bleaching" not in report
    assert not report.no_baseline.item()
    assert "1 ROI: median noise" in page_text(report)


def test_a_join_is_not_taken_for_bleaching():
    raw = 200 * (1 + activity(8) + rng(1).normal(0, 0.02, (FRAMES, 8)))
    raw[300:] *= 0.6
    assert abs(fr.quality_report(raw, frame_rate=10).bleaching) < 0.08


def test_real_movies_draw_no_warning(recordings):
    report = fr.quality_report(fr.read_movie(recordings / "mouse-running"), frame_rate=7)
    assert "warnings" not in report.attrs and "no frames left out" in page_text(report)


@pytest.mark.slow
def test_the_report_survives_saving(spoilt, tmp_path):
    report = fr.quality_report(*spoilt, frame_rate=10, measure_motion=False)
    fr.save(report, tmp_path / "quality.zarr")
    assert page_text(fr.load(tmp_path / "quality.zarr")) == page_text(report)
