"""The report's page in headless Chromium."""

import csv
import re

import numpy as np
import pytest

from packtwin.health.assessment import ranked
from packtwin.health.faults import Fault
from packtwin.health.gathering import Report
from packtwin.health.page import as_html
from packtwin.health.tables import as_csv, as_terminal_table
from tests.packtwin.health.pasts import DAY_S, battery, past

START_S, HOSTILE = 20_000 * DAY_S, '=<img src=x onerror="document.title=1">'


@pytest.fixture(scope="module")
def fleet():
    days = np.arange(0, 300, 0.25)
    fading = past(START_S + days * DAY_S, capacity_ah=100 - 0.04 * days, resistance_ohm=0.02 + days / 30_000)
    cells = {"soc": [0.5] * 96, "capacity_ah": [100.0] * 95 + [80.0], "weakest_cell": 96}
    faults = [Fault("weak_cell", "warning", START_S, "Cell 96 holds 80%.", HOSTILE, 96)]
    batteries = [battery("fading", 0.88, history=fading), battery("new", 0.63, "rated"), battery("sound", 0.99)]
    return Report(ranked([*batteries, battery(HOSTILE, 0.93, "curve", cells=cells, faults=faults)]), [HOSTILE], START_S)


@pytest.fixture
def texts(chromium, fleet, tmp_path):
    (tmp_path / "r.html").write_bytes(as_html(fleet))
    chromium.get_log("browser")
    chromium.get((tmp_path / "r.html").as_uri())
    script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent.replaceAll('\\xa0', ' '))"
    return lambda selector: chromium.execute_script(script, selector)


def test_the_page_says_first_what_to_act_on_and_gives_no_figure_for_a_guess(texts):
    assert texts("#attention a") == [HOSTILE, "fading"]
    assert "Since 4 Oct 2024" in texts("#attention li")[0]
    assert texts("#ranking tbody th") == ["fading", HOSTILE, "sound", "new"]
    assert texts("#ranking tbody b") == ["88 %", "93 %", "99 %", "–"]
    assert "63" not in texts("#battery-4 .lead, #battery-4 .figures")[0] + texts("#ranking tr")[-1]
    assert [len(texts(f"#battery-4 path.{kind}")) for kind in ("guess", "line")] == [1, 0]
    assert [len(texts(f"#battery-{number} path.ahead")) for number in (1, 2, 3)] == [1, 0, 0]
    assert texts("path.marked") == ["Cell 96: -20.0", "Cell 96: +0.0"]


@pytest.mark.parametrize(("chart", "ends"), [("Capacity", [100, 88]), ("Resistance", [20, 30])])
def test_a_chart_can_be_read_off_its_own_axis(chromium, texts, chart, ends):
    svg = chromium.find_element("css selector", f'#battery-1 svg[aria-label^="{chart}"]')
    ticks = [
        (float(tick.get_attribute("y")) - 4, float(tick.text)) for tick in svg.find_elements("css selector", ".end")
    ]
    heights = re.findall(r",([\d.]+)", svg.find_element("css selector", "path.line").get_attribute("d"))
    drawn = np.polyval(np.polyfit(*zip(*ticks, strict=True), 1), [float(heights[0]), float(heights[-1])])
    assert drawn == pytest.approx(ends, abs=0.2)


def test_the_page_fetches_nothing_fits_a_phone_and_keeps_names_as_text(chromium, texts, fleet):
    assert (texts("script, img, [src]"), texts(".problems li"), chromium.get_log("browser")) == ([], [HOSTILE], [])
    assert chromium.execute_script("return performance.getEntriesByType('resource').length") == 0
    size = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    try:
        assert chromium.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        chromium.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert [row["id"] for row in csv.DictReader(as_csv(fleet).decode().splitlines())][1] == f"'{HOSTILE}"


def test_the_terminal_has_sentences_for_a_few_batteries_and_kinds_for_more(fleet):
    few = Report(fleet.batteries[:3], [], START_S)
    said = [str(list(as_terminal_table(report).columns[-1].cells)[1]) for report in (few, fleet)]
    assert ("Cell 96 holds 80%." in said[0], said[1]) == (True, "weak_cell")
