"""The page in headless Chromium, fed through a real broker and the real `dashboard` command."""

import json
import re

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from benchmarks.history import fill_history
from tests.brokers import start_node, wait_until
from tests.estimator.node.drives import MODEL, drive, send
from twin.bus.client import Bus

VAN = "packtwin/v1/default/van"
ESTIMATE = {"time_s": 0, "soc": 0.5, "soc_low": 0.45, "soc_high": 0.55, "status": "ok", "stale_after_s": 600}
DRAWN = """
const curve = document.querySelector(`#${arguments[0]} [data-name="${arguments[1]}"]`);
const ticks = [...(curve?.parentNode.parentNode.querySelectorAll(".tick") ?? [])];
const path = curve?.firstChild.getAttribute("d");
return curve && { path, ticks: ticks.map((e) => [+e.getAttribute("y"), e.textContent]) };
"""


class Page:
    def __init__(self, browser, dashboard):
        self.browser, self.dashboard, self.run = browser, dashboard, browser.execute_script

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def texts(self, selector):
        """The text of each visible element that matches."""
        script = "return [...document.querySelectorAll(arguments[0])].filter((e) => e.checkVisibility())"
        return self.run(f"{script}.map((e) => e.textContent)", selector)

    def sees(self, selector, text):
        wait_until(lambda: any(text in found for found in self.texts(selector)), f"{text!r} in {selector}")

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def curve(self, name, chart="chart"):
        """A curve's values, read off the drawing by the labels of its axis. None stands between its unbroken runs."""
        drawn = self.run(DRAWN, chart, name)
        if not drawn or len(drawn["ticks"]) < 2:
            return None
        (low_px, low), *_, (high_px, high) = [
            (y, float(text.split()[0].replace("−", "-"))) for y, text in drawn["ticks"]
        ]
        values = []
        for move, y in re.findall(r"([ML])[^,]+,([^ML]+)", drawn["path"]):
            values += [None] * (move == "M") + [low + (float(y) - low_px) * (high - low) / (high_px - low_px)]
        return values[1:]

    def draws(self, name, values, chart="chart"):
        wait_until(lambda: self.curve(name, chart) == pytest.approx(values, abs=0.01), f"{name} in the chart")

    def width(self, selector):
        return self.run("return document.querySelector(arguments[0])?.getBoundingClientRect().width ?? 0", selector)

    def complaints(self):
        return [entry["message"] for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.fixture
def page(chromium, any_broker, start_dashboard):
    page = Page(chromium, start_dashboard(any_broker))
    page.resize(1280, 800)
    page.complaints()
    chromium.get(page.dashboard.address)
    page.sees("#link", "Live")
    yield page
    chromium.get("about:blank")


def test_the_page_follows_a_real_node_without_reloading(page, any_broker, spawn, collect):
    page.sees("#notice", "No node is online")
    page.run("window.loadedOnce = true")
    answers = collect(any_broker, f"{VAN}/soc")
    start_node(spawn, any_broker, "--model", "bmw-i3-pack", "--id", "garage")
    page.sees("#nodes", "garage")

    any_broker.publish(f"{VAN}/telemetry", {"time_s": 0, "current_a": -12.5, "voltage_v": 371.2})
    page.sees(".card", "371.2\xa0V")
    page.find(".card").click()
    any_broker.publish(f"{VAN}/telemetry", {"time_s": 5, "current_a": -40.5, "voltage_v": 368.0, "bms_soc": 0.712})
    page.sees("#readings", "−40.5\xa0A")
    page.sees(".charge", "BMS 71.2\xa0%")
    estimates = [100 * answer.json["soc"] for answer in answers.wait_for(2)[:2]]
    page.draws("Estimate", estimates)
    page.draws("Voltage", [371.2, 368.0])

    any_broker.publish(f"{VAN}/telemetry", b"not a sample")
    page.sees("#events", "JSON")
    assert page.run("return window.loadedOnce")
    assert page.complaints() == []


def test_the_page_draws_what_is_ahead_and_answers_what_if_from_the_keyboard(page, any_broker, node_thread, collect):
    answers, estimates = collect(any_broker, f"{VAN}/answer"), collect(any_broker, f"{VAN}/soc")
    with node_thread(any_broker, model=MODEL):
        send(any_broker, drive(600), batch=600)
        page.browser.get(f"{page.dashboard.address}#name=van")
        page.sees("#ahead-answer", "If it goes on drawing")
        recent, estimate = answers.messages[0].json, estimates.messages[0].json
        page.sees("#ahead-answer", "it stops after about")
        page.sees(
            "#readings",
            f"Max out, 10 s{estimate['discharge_limit_w']:.{1 + (estimate['discharge_limit_w'] < 10)}f}\xa0W",
        )
        page.sees("#readings", f"Deliverable{estimate['deliverable_wh']:.2f}\xa0Wh")

        field = page.find("#what-if-amount")
        field.send_keys("1,5", Keys.TAB, "A", Keys.SHIFT, Keys.TAB, Keys.NULL, Keys.ENTER)
        page.sees("#ahead-answer", "If it is drawing 1.50\xa0A, it stops")
        found = answers.first(lambda got: got.json.get("current_a") == -1.5).json
        assert found["ends_s"] > 1.5 * recent["ends_s"]
        until_it_stops = [
            100 * soc for soc, s in zip(found["soc"], found["after_s"], strict=True) if s <= found["ends_s"]
        ]
        wait_until(
            lambda: page.curve("Charge", "ahead-chart") == pytest.approx(until_it_stops, abs=0.05), "the forecast"
        )
        assert 0 < page.width("#ahead-chart .area.stop") < page.width("#ahead-chart .area.band")

        for typed, place, said in (
            ("1,500", "#what-if-fault", "Give a number"),
            ("9999999", "#ahead-answer", "must be"),
        ):
            field.clear()
            field.send_keys(typed, Keys.ENTER)
            page.sees(place, said)
        assert page.width("#ahead-chart") == 0
        page.find("#recent-load").send_keys(Keys.ENTER)
        page.sees("#ahead-answer", "If it goes on drawing")
        page.resize(320, 700)
        wait_until(lambda: page.run("return document.documentElement.scrollWidth") <= 320, "a narrow page")
    assert page.complaints() == []


def test_html_shows_as_text_and_nonsense_breaks_nothing(page, any_broker):
    name, message = '<img src=x onerror="window.ran=1">&amp;', "<script>window.ran=1</script><b>bold</b>"
    battery = f"packtwin/v1/<i>/{name}"
    for kind in ("soc", "cells", "curve", "truth", "event", "info", "faults"):
        wrong = {"time_s": "now", "soc": [None, "<b>", {}], "soc_low": 1e300, "status": message, "regime": [1]}
        wrong["faults"] = [message, {}, dict.fromkeys(("kind", "severity", "since_s", "message", "remedy"), message)]
        wrong |= {"learning": [message], "ocv_v": [3, message], "family_ocv_v": [3, 4], "learned_soc": [0, 1]}
        any_broker.publish(f"{battery}/{kind}", b"\xff\x00", b"[]", b"null", b'{"soc": NaN}', b"[" * 5000, wrong)
    any_broker.publish(f"packtwin/v1/_nodes/{name}", {"online": True, "batteries": message})
    any_broker.publish(f"{battery}/info", {"model": "<u>model</u>"})
    any_broker.publish(f"{battery}/event", {"kind": "<b>kind</b>", "message": message})
    page.sees("#fleet-events", message)
    page.sees("#nodes", name)
    page.sees(".card .name", f"<i>/{name}")
    page.find(".card").click()
    page.sees("h1", f"<i>/{name}")
    page.sees("#events", message)
    page.sees(".identity", "<u>model</u>")

    any_broker.publish(f"{battery}/soc", ESTIMATE)
    page.draws("Estimate", [50])
    assert page.run("return [window.ran, document.querySelector('main :is(img, script, b, u)')]") == [None, None]
    assert page.complaints() == []


def test_the_capacity_has_its_interval_beside_it_when_the_node_gives_one(page, any_broker):
    any_broker.publish(f"{VAN}/soc", ESTIMATE | {"capacity_ah": 271.3})
    page.sees(".card", "van")
    page.find(".card").click()
    page.sees("#readings", "271.3\xa0Ah")
    assert not any(page.texts("#readings .remark"))
    any_broker.publish(f"{VAN}/soc", ESTIMATE | {"capacity_ah": 271.3, "capacity_low_ah": 255, "capacity_high_ah": 288})
    page.sees("#readings", "255.0 to 288.0\xa0Ah")
    assert page.complaints() == []


def test_a_guessed_health_looks_like_a_guess_and_a_rough_one_has_its_range(page, any_broker):
    def answer(day, source, soh, low, high):
        health = {"soh": soh, "soh_low": low, "soh_high": high, "soh_source": source}
        capacity = {"capacity_ah": 100 * soh, "capacity_low_ah": 100 * low, "capacity_high_ah": 100 * high}
        any_broker.publish(f"{VAN}/soc", ESTIMATE | {"time_s": 86_400 * day} | health | capacity)

    any_broker.publish(f"{VAN}/cells", {"soc": [0.5, 0.6], "capacity_ah": [96, 98], "weakest_cell": 1})
    for day in (0, 10):
        answer(day, "rated", 0.97, 0.72, 1.06)
    page.sees(".card", "van")
    page.find(".card").click()
    page.sees("#readings div", "HealthNot measured yetlikely 72 to 106\xa0%")
    page.sees("#readings div", "CapacityNot measured yetlikely 72.0 to 106.0\xa0Ah")
    assert "97" not in "".join(page.texts("#readings"))
    page.sees("#cell-note", "a guess of 96.0\xa0Ah")
    answer(20, "curve", 0.85, 0.8, 0.91)
    page.sees("#readings div", "HealthAbout 85.0\xa0%80 to 91\xa0%")
    answer(30, "ends", 0.83, 0.82, 0.84)
    page.sees("#readings div", "Health83.0\xa0%82 to 84\xa0%")
    page.draws("Guess", [97, 97], "capacity")
    page.draws("Capacity", [85, 83], "capacity")
    page.sees("#capacity-panel .legend", "Guess")
    assert page.complaints() == []


def test_learning_shows_its_advice_as_text_the_two_curves_and_the_capacity_over_months(page, any_broker):
    def answer(day, capacity_ah, **learning):
        capacity = {"capacity_ah": capacity_ah, "capacity_low_ah": capacity_ah - 5, "capacity_high_ah": capacity_ah + 5}
        any_broker.publish(f"{VAN}/soc", ESTIMATE | {"time_s": 86_400 * day} | capacity | learning)

    answer(0, 280, learning="family", learned_share=0, learning_advice="not yet <b>seen</b> full")
    page.sees(".card", "van")
    page.find(".card").click()
    page.sees("#learning", "not learned yet")
    page.sees("#learning", "Not yet <b>seen</b> full.")
    assert not page.find("#ocv").is_displayed()

    curve = {"ocv_v": [3.0, 3.3, 3.5], "family_ocv_v": [3.1, 3.2, 3.4], "learned_soc": [0.25, 1]}
    any_broker.publish(f"{VAN}/curve", curve)
    answer(90, 271, learning="learned", learned_share=0.75, learning_advice=None)
    page.sees("#learning", "learned over 75\xa0%")
    page.draws("Capacity", [280, 271], "capacity")
    page.draws("Learned", curve["ocv_v"], "ocv")
    page.draws("Family", curve["family_ocv_v"], "ocv")
    assert page.width("#ocv .area") / page.width("#ocv .grid") == pytest.approx(0.75, abs=0.01)
    page.find("#capacity").send_keys(Keys.HOME)
    assert page.texts("#capacity .readout li") == ["Capacity 280\xa0Ah", "At least 275\xa0Ah", "At most 285\xa0Ah"]
    page.resize(360, 740)
    wait_until(lambda: page.run("return ocv.querySelector('svg').clientWidth") < 360, "a narrower chart")
    assert page.run("return document.documentElement.scrollWidth") <= 360

    any_broker.publish(f"{VAN}/curve", b"")
    wait_until(lambda: not page.find("#ocv").is_displayed(), "the curve to go")
    assert page.complaints() == []


def test_on_a_phone_a_battery_shows_its_cells_and_misses_and_turns_stale(page, any_broker):
    page.resize(360, 740)
    cells = {"soc": [0.5] * 95 + [0.41], "capacity_ah": [60.0] * 95 + [54.0], "weakest_cell": 96}
    any_broker.publish(f"{VAN}/cells", cells)
    any_broker.publish(f"{VAN}/truth", {"time_s": 0, "soc": 0.52})
    any_broker.publish(f"{VAN}/soc", ESTIMATE | {"deadline_met": False})
    page.sees(".card", "1 deadline miss")
    assert page.find(".trend polyline").get_dom_attribute("points")
    widths = [page.run("return document.documentElement.scrollWidth")]
    page.find(".card").click()
    page.sees("#cell-note", "Cell 96 of 96, the weakest · 41.0\xa0% · 54.0\xa0Ah")
    page.sees(".charge", "Truth 52.0\xa0%, 2.0 points apart")
    page.draws("Truth", [52])
    assert len(page.texts("#cells li")) == 96
    assert max(*widths, page.run("return document.documentElement.scrollWidth")) <= 360

    page.find("#all").click()
    page.resize(740, 360)  # turned on its side while the chart is hidden
    wait_until(page.find(".card").is_displayed, "the fleet")
    page.find(".card").click()
    wait_until(lambda: page.run("return chart.querySelector('svg').clientWidth") > 600, "a wider chart")

    any_broker.publish(f"{VAN}/soc", ESTIMATE | {"time_s": 1.79e9, "stale_after_s": 0.2})
    page.sees(".identity .status", "stale")
    page.sees("#chart .across text", "2026")  # Unix time is shown as a date
    assert page.complaints() == []


def test_the_values_at_a_time_are_read_with_the_pointer_or_the_keys_and_stay_as_the_chart_moves(page, any_broker):
    for time_s, soc in ((0, 0.5), (10, 0.48), (20, 0.46)):
        any_broker.publish(f"{VAN}/soc", ESTIMATE | {"time_s": time_s, "soc": soc, "current_a": -time_s})
    page.sees(".card", "van")
    page.find(".card").click()
    page.draws("Estimate", [50, 48, 46])
    assert page.texts(".readout") == []

    ActionChains(page.browser).move_to_element(page.find("#chart")).perform()
    page.sees("#chart .readout p", "10.0 s")
    readings = ["Estimate 48.0\xa0%", "At least 45.0\xa0%", "At most 55.0\xa0%", "Current −10.00\xa0A"]
    assert page.texts("#chart .readout li") == readings
    ActionChains(page.browser).move_to_element(page.find("h1")).perform()
    wait_until(lambda: not page.texts(".readout"), "the values to go")

    page.find("#chart").send_keys(Keys.END, Keys.LEFT)
    any_broker.publish(f"{VAN}/soc", ESTIMATE | {"time_s": 30})
    page.draws("Estimate", [50, 48, 46, 50])
    assert page.texts("#chart .readout li") == readings
    assert page.complaints() == []


@pytest.mark.parametrize(
    ("start", "span_s", "labels"),
    [
        ("2026-03-28T23:58:30+01:00", 240, ["23:59 Mar 28, 2026", "00:00 Mar 29, 2026", "00:01", "00:02"]),
        ("2026-03-29T00:30:00+01:00", 4 * 3600, ["01:00 Mar 29, 2026", "03:00", "04:00", "05:00"]),
        ("2026-10-23T12:00:00+02:00", 4 * 86_400, ["Oct 24 2026", "Oct 25", "Oct 26", "Oct 27"]),
        ("2026-05-10T00:00:00+02:00", 360 * 86_400, ["Jul 2026", "Oct", "Jan 2027", "Apr"]),
    ],
)
def test_dates_are_labelled_by_the_local_calendar_across_summer_time(page, start, span_s, labels):
    script = """
        const [first, done] = [Date.parse(arguments[0]) / 1000, arguments[2]];
        import("./static/axes.js").then(({ timeAxis }) => done(timeAxis([first, first + arguments[1]]).ticks(4)));
    """
    page.browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Europe/Berlin"})
    try:
        page.browser.refresh()
        ticks = page.browser.execute_async_script(script, start, span_s)
    finally:
        page.browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": ""})
    assert [" ".join(lines).strip() for _, *lines in ticks] == labels


def test_one_battery_is_found_among_500(page, any_broker):
    with Bus(any_broker.settings) as bus:
        for number in range(500):
            odd = {321: {"status": "degraded"}, 77: {"soc": 0.03}}.get(number, {})
            bus.publish(f"packtwin/v1/default/car-{number}/soc", json.dumps(ESTIMATE | odd))
        bus.flush()
    page.sees("#totals", "499\xa0ok · 1\xa0degraded")
    assert page.texts(".card .name")[:3] == ["car-0", "car-1", "car-2"]
    for order, first in (("attention", "car-321"), ("charge", "car-77")):
        Select(page.find("#order")).select_by_value(order)
        page.sees(".card:first-child", first)
    page.find("#find").send_keys("car-499")
    assert page.texts(".card .name") == ["car-499"]


def test_the_page_says_when_the_broker_or_its_server_is_gone(page, any_broker):
    any_broker.stop()
    page.sees("#link", "No broker")
    any_broker.start()
    page.sees("#link", "Live")
    assert page.dashboard.stop() == 0
    page.sees("#link", "Disconnected")


def test_a_saved_month_is_drawn_with_its_gap_and_a_fault_is_plain(chromium, any_broker, start_dashboard, tmp_path):
    end_s = 1.79e9
    for days_ago in (20.1, 20, 0.1, 0):
        fill_history(tmp_path, days=0.1, name="van", end_s=end_s - days_ago * 86_400)
    page = Page(chromium, start_dashboard(any_broker, "--state-dir", tmp_path))
    page.resize(360, 740)
    page.complaints()
    chromium.get(page.dashboard.address)
    page.sees(".card .status", "stale")

    fault = {"kind": "one_way_current", "message": "Have the logger <b>send</b> its sign."}
    any_broker.publish(f"{VAN}/event", fault)
    any_broker.publish(f"{VAN}/faults", {"faults": [fault | {"severity": "warning", "remedy": ""}]})
    any_broker.publish(f"{VAN}/soc", ESTIMATE | {"time_s": end_s + 60, "status": "degraded"})
    page.sees(".card .trouble", "one way current")
    page.run("document.querySelector('#spans [value=\"2678400\"]').click(); document.querySelector('.card').click()")
    page.sees("#spans .kept", "Month")
    assert "span_s=2678400" in page.find('[data-table="history"]').get_dom_attribute("href")
    page.sees("#faults", "Degraded: do not rely on this estimate")
    page.sees("#faults .fault", "Have the logger <b>send</b> its sign.")
    wait_until(lambda: page.width(".mark.fault") and page.width(".mark.degraded"), "the marks on the chart")
    assert page.curve("Estimate").count(None) == 1
    assert page.run("return document.documentElement.scrollWidth") <= 360
    assert page.complaints() == []
    chromium.get("about:blank")
