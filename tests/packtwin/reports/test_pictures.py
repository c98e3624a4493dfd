"""Each kind of file is read back by a program that had no part in writing it."""

import importlib.util
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from packtwin.reports.panel import Panel, axis_around, linear_axis
from packtwin.reports.picture import Caption, Picture
from packtwin.reports.selection_plot import selection_plot

RED, BLUE = "#ff0000", "#0000ff"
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


@pytest.fixture
def picture():
    return Picture(200, 200)


@pytest.fixture
def panel(picture):
    """A unit of x or y is a pixel, and the origin is at (50, 150)."""
    return Panel(picture, (50, 50, 150, 150), linear_axis(0, 100, 2), linear_axis(0, 100, 2))


@pytest.fixture
def pdf_page(need):
    need(importlib.util.find_spec("pypdfium2"), "needs pypdfium2, of the test extra")
    return lambda content: importlib.import_module("pypdfium2").PdfDocument(content)[0]


def drawn(picture, colour):
    return [shape.points.tolist() for shape in picture.shapes if shape.colour == colour]


@pytest.mark.parametrize("file_format", ["png", "pdf"])
def test_a_band_and_a_curve_are_where_their_values_put_them(picture, panel, pdf_page, file_format):
    x = np.array([0.0, 100.0])
    panel.band(x, np.array([60.0, 60.0]), np.array([500.0, 500.0]), BLUE)
    panel.curve(x, np.array([20.0, 20.0]), RED, 4)
    content = picture.encode(file_format)
    if file_format == "png":
        image = Image.open(io.BytesIO(content))
    else:
        image = pdf_page(content).render(scale=4 / 3).to_pil().convert("RGB")
    assert image.size == (200, 200)
    white = (255, 255, 255)
    assert [image.getpixel((75, y)) for y in (30, 70, 110, 130)] == [white, (0, 0, 255), white, (255, 0, 0)]


def test_a_curve_is_cut_at_the_edge_and_broken_where_it_is_unknown(picture, panel):
    panel.curve(np.array([0.0, 20, 40, 50, 60, 70]), np.array([0, 200, 0, np.nan, 10, 10]), RED, 1)
    assert drawn(picture, RED) == [[[50, 150], [60, 50]], [[80, 50], [90, 150]], [[110, 140], [120, 140]]]


def test_a_million_samples_are_thinned_and_keep_their_one_spike(picture, panel):
    values = np.random.default_rng(0).uniform(10, 20, 1_000_000)
    values[654_321] = 90
    panel.curve(np.linspace(0, 100, len(values)), values, RED, 1)
    (points,) = drawn(picture, RED)
    assert len(points) < 1000
    assert min(points, key=lambda point: point[1]) == pytest.approx([50 + 65.4321, 60], abs=1e-3)


@pytest.mark.parametrize("values", [[np.nan], [3.0, 3.0], [-0.3, np.inf, 1e6]])
def test_an_axis_has_ticks_whatever_the_values(values):
    axis = axis_around(np.array(values), 6)
    assert len(axis.ticks) >= 2
    assert all(
        axis.low <= tick <= axis.high and float(text) == pytest.approx(tick) for tick, text in axis.ticks.items()
    )


def test_a_name_stays_text(picture, pdf_page):
    picture.captions.append(Caption("<b>&) Tj \x1b ä\udcff", 10, 20))
    (text,) = ElementTree.fromstring(picture.encode("svg")).findall("{*}text")
    assert text.text == r"<b>&) Tj \x1b ä\udcff"
    page = pdf_page(picture.encode("pdf"))
    assert page.get_textpage().get_text_bounded() == r"<b>&) Tj \x1b \xe4\udcff"
    assert Image.open(io.BytesIO(picture.encode("png"))).convert("L").getextrema()[0] < 100


def test_each_criterion_s_scores_stand_at_their_ticks_and_its_choice_is_named():
    root = ElementTree.fromstring(selection_plot(REPORT).encode("svg"))
    weights = {text.text: text.get("font-weight") for text in root.findall("{*}text")}
    assert (weights["bic chooses 2"], weights["aic chooses 3"]) == ("bold", "normal")
    bic, _ = root.findall("{*}polyline[@stroke-width='2']")
    heights = [float(point.split(",")[1]) for point in bic.get("points").split()]
    ticks = [float(root.find(f"{{*}}text[.='{label}']").get("y")) for label in ("1,000", "0", "10")]
    assert np.diff(heights) == pytest.approx(np.diff(ticks), abs=0.02)
