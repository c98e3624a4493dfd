"""Each result's figure shows its own numbers, and matplotlib is imported only to draw."""

import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import packtwin
from packtwin.reports.selection_plot import plot_selection
from tests import ROOT
from tests.estimator.batteries import PLAIN, drive
from twin.pictures import draw_line, new_figure

REPORT = {
    "selection": [
        {"regimes": 1, "bic": 1500.0, "aic": 30.0},
        {"regimes": 2, "bic": 500.0, "aic": 25.0},
        {"regimes": 3, "bic": 510.0, "aic": 20.0},
        {"regimes": 4, "bic": np.inf, "aic": np.nan},
    ],
    "choices": {"bic": 2, "aic": 3},
    "criterion": "bic",
}


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")])
def test_estimates_are_drawn_in_each_format(tmp_path, suffix, start):
    found = packtwin.estimate(drive(600)[0], PLAIN)
    [line] = found.plot(tmp_path / f"soc.{suffix}").axes[0].lines
    assert line.get_xydata() == pytest.approx(np.c_[found.time_s / 60, 100 * found.soc])
    assert (tmp_path / f"soc.{suffix}").read_bytes().startswith(start)


def test_a_models_figure_has_its_curve_and_the_resistance_of_a_pulse(tmp_path):
    model = PLAIN.changed(time_constants_s=np.array([10.0]), resistance_ohm_ah=np.array([[[0.1]], [[0.2]]]))
    voltage, resistance = (axes.lines[0].get_ydata() for axes in model.plot(tmp_path / "cell.png").axes)
    assert (voltage[0], voltage[-1]) == pytest.approx((3.2, 4.2))
    assert resistance == pytest.approx(10 + 20 * (1 - np.exp(-1)))
    linear = packtwin.load_model(ROOT / "tests" / "packtwin" / "format_1" / "linear.json")
    assert [line.get_ydata()[0] for line in linear.plot(tmp_path / "cell.png").axes[0].lines] == list(
        linear.intercept_v
    )


@pytest.mark.parametrize("samples", [100, 600, 3900])
def test_a_reference_is_drawn_on_the_estimates_own_time_axis(tmp_path, samples):
    found = packtwin.estimate(drive(samples)[0], PLAIN)
    estimate, reference = found.plot(tmp_path / "soc.png", reference=found.soc / 2).axes[0].lines
    assert reference.get_xydata() == pytest.approx(estimate.get_xydata() * [1, 0.5])
    with pytest.raises(packtwin.PacktwinError, match="reference needs a SoC for each"):
        found.plot(reference=found.soc[1:])


def test_a_models_figure_marks_what_its_logs_did_not_cover(tmp_path):
    covered = {"soc_range": (0.2, 0.99), "temperature_range_c": (16.0, 22.0)}
    model = PLAIN.changed(temperatures_c=np.array([0.0, 20.0]), **covered)
    axes = model.plot(tmp_path / "cell.png").axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == ["0 °C, extrapolated", "20 °C", "beyond its logs"]
    assert [(span.get_x(), span.get_width()) for span in axes.patches] == [(0, 20)]


def test_a_name_stays_text(tmp_path):
    name = "$\\nonsense$ <b>&\x1b 電池\udcff"
    figure = PLAIN.model_copy(update={"name": name}).plot(tmp_path / "cell.svg")
    assert "nonsense" in figure.get_suptitle()
    assert ElementTree.parse(tmp_path / "cell.svg").find(".//{*}b") is None


def test_a_million_samples_are_thinned_and_keep_their_one_spike(tmp_path):
    values, axes = np.random.default_rng(0).uniform(10, 20, 1_000_000), new_figure(tmp_path / "a.png", 2, 2).subplots()
    values[654_321], values[654_322] = 90, np.nan
    draw_line(axes, np.linspace(0, 100, len(values)), values)
    points = axes.lines[0].get_xydata()
    assert len(points) < 5000
    assert points[points[:, 1].argmax()] == pytest.approx([65.43, 90], abs=0.05)


def test_each_criterions_scores_are_drawn_above_its_choice(tmp_path):
    bic, aic = plot_selection(REPORT, tmp_path / "choice.png").axes
    assert [axes.get_title("left") for axes in (bic, aic)] == ["bic chooses 2, and decides", "aic chooses 3"]
    assert list(bic.lines[0].get_ydata()) == [1000, 0, 10, np.inf]


def test_nothing_imports_matplotlib_until_it_draws():
    code = "import sys, packtwin, packtwin.commands.fit; packtwin.Estimator, packtwin.Pack\n"
    code += "print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"
