"""The page as the operator of a fleet uses it: what needs attention, and getting there by keyboard."""

import json
import time

from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

import packtwin
from simulator.planning import make_plan
from tests.brokers import wait_until
from tests.estimator.node.drives import describe, send
from tests.packtwin.dashboard.test_page import ESTIMATE, VAN, Page
from tests.packtwin.dashboard.test_page import page as page
from twin.bus.client import Bus

WEAK = {"kind": "weak_cell", "severity": "warning", "since_s": 0, "message": "Cell 7 is weak.", "remedy": "Test it."}


def fleet_of(broker, count, **odd):
    with Bus(broker.settings) as bus:
        for name in (f"car-{number}" for number in range(count)):
            bus.publish(f"packtwin/v1/default/{name}/soc", json.dumps(ESTIMATE | odd.get(name.replace("-", ""), {})))
        bus.flush()


def press(page, *keys):
    ActionChains(page.browser).send_keys(*keys).perform()
    return page.run("return document.activeElement.title || document.activeElement.id")


def test_a_dashboard_that_starts_two_days_and_a_restart_later_shows_a_weak_cell_with_its_remedy(
    chromium, any_broker, node_thread, start_dashboard, collect, tmp_path
):
    scenario = {"battery": {"series": 16}, "sampling": {"period_s": 10, "parked_period_s": 60}}
    scenario["faults"] = [{"kind": "weak_cell", "stage": 7, "capacity": 0.8}]
    log = packtwin.simulate(scenario, vehicles=1, duration_s=2.5 * 86_400)[0].log.samples()
    log.time_s[:] += time.time() - log.time_s[-1]
    battery, faults = make_plan(scenario).model, collect(any_broker, f"{VAN}/faults")
    describe(any_broker, model="nmc", series=16, capacity_ah=battery.capacity_ah)
    with node_thread(any_broker, state_dir=tmp_path):
        answers = collect(any_broker, f"{VAN}/soc")
        send(any_broker, log, batch=500)
        answers.first(lambda got: got.json["samples"] == len(log))
    [weak] = [fault for fault in faults.messages[-1].json["faults"] if fault["kind"] == "weak_cell"]
    assert weak["since_s"] < time.time() - 2 * 86_400

    any_broker.publish(f"{VAN}/faults", b"", retain=True)  # as a broker that has lost it
    with node_thread(any_broker, state_dir=tmp_path):
        page = Page(chromium, start_dashboard(any_broker))
        page.resize(1280, 800)
        chromium.get(page.dashboard.address)
        page.sees(".card .trouble", "weak cell")
        page.find(".card").click()
        page.sees("#faults li", f"{weak['message']} {weak['remedy']}")
        page.sees("#faults .note", "warning · since")
    chromium.get("about:blank")


def test_trouble_health_and_search_lead_to_the_right_battery_and_outlast_a_reload(page, any_broker):
    health = {"car1": {"soh": 0.9, "soh_source": "ends"}, "car2": {"soh": 0.7, "soh_source": "curve"}}
    silent = {"car3": {"status": "stale", "last_status": "degraded"}, "car4": {"status": "stale"}}
    fleet_of(any_broker, 6, car0={"soh": 0.5, "soh_source": "rated"}, **health, **silent)
    any_broker.publish("packtwin/v1/default/car-5/faults", {"faults": [WEAK]})
    any_broker.publish("packtwin/v1/default/car-0/event", {"kind": "cold_start", "message": "It is new."})
    page.sees("#fleet-events", "It is new.")
    page.sees("#totals", "1\xa0with a fault")
    assert [text for text in page.texts(".card .trouble") if text] == ["weak cell"]
    assert page.texts(".card .health")[:3] == ["Health not measured yet", "Health 90\xa0%", "Health about 70\xa0%"]
    Select(page.find("#order")).select_by_value("attention")
    assert page.texts(".card .name")[:3] == ["car-3", "car-5", "car-4"]
    assert page.texts(".card .status")[0] == "stale, degraded"
    Select(page.find("#order")).select_by_value("health")
    assert page.texts(".card .name")[:3] == ["car-2", "car-1", "car-0"]

    page.find("#find").send_keys("Weak cell")
    page.find(".card:not([hidden])").click()
    page.find('#spans [value="600"]').click()
    page.browser.refresh()
    page.sees("#faults", "Cell 7 is weak. Test it.")
    assert (page.texts(".card .name"), page.texts('#spans [aria-pressed="true"]')) == (["car-5"], ["10 min"])
    assert page.find("#order").get_property("value") == "health"
    any_broker.publish("packtwin/v1/default/car-5/faults", {"faults": []})
    wait_until(lambda: not page.texts("#faults"), "the fault to go")
    page.find("#glossary summary").click()
    assert all(word in page.texts("#glossary dl")[0] for word in ("halo", "converging", "Regime"))
    assert page.complaints() == []


def test_the_keyboard_reaches_a_battery_and_its_cells_in_a_few_keys_among_200(page, any_broker):
    fleet_of(any_broker, 200)
    any_broker.publish("packtwin/v1/default/car-1/cells", {"soc": [0.5, 0.4, 0.6], "weakest_cell": 2})
    page.sees("#totals", "200\xa0ok")
    Select(page.find("#order")).select_by_value("charge")
    page.run("order.focus()")
    assert press(page, Keys.TAB, Keys.RIGHT) == "car-1"
    for soc, place in ((0.9, "last"), (0.1, "first")):
        any_broker.publish("packtwin/v1/default/car-1/soc", ESTIMATE | {"soc": soc})
        wait_until(lambda place=place: page.texts(f".card:{place}-child .name") == ["car-1"], "the card to move")
        assert press(page, Keys.SHIFT, Keys.NULL) == "car-1"
    press(page, Keys.ENTER)
    page.sees("#cell-note", "Cell 2 of 3")
    assert "cells" in (press(page, Keys.TAB) for _ in range(20))
    press(page, Keys.RIGHT)
    page.sees("#cell-note", "Cell 3 of 3")


def test_without_the_server_a_battery_shows_its_own_last_figures(page, any_broker):
    fleet_of(any_broker, 3, car2={"soc": 0.22})
    any_broker.publish("packtwin/v1/default/car-1/truth", {"time_s": 0, "soc": 0.52, "source": "log"})
    page.sees(".card", "Log's SoC 52.0")
    page.run("location.hash = 'name=car-1'")
    page.draws("Estimate", [50])
    page.dashboard.stop()
    page.sees("#link", "Disconnected")
    page.run("location.hash = 'name=car-2'")
    page.sees("h1", "car-2")
    assert (page.texts(".figure"), page.curve("Estimate") or []) == (["22.0%"], [])


def test_the_dashboard_waits_for_a_broker_and_does_not_believe_a_dead_nodes_status(
    chromium, any_broker, start_dashboard
):
    any_broker.stop()
    page = Page(chromium, start_dashboard(any_broker))
    chromium.get(f"{page.dashboard.address}#name=van")
    page.sees("#link", "No broker")
    any_broker.start()
    any_broker.publish("packtwin/v1/_nodes/dead", {"online": True}, retain=True)
    page.sees("#link", "Live")
    any_broker.publish(f"{VAN}/soc", ESTIMATE)
    page.sees(".figure", "50.0")
    page.sees("#notice", "No node is online")
    chromium.get("about:blank")
