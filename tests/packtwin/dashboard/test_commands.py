"""`watch` and `dashboard` as processes, on real brokers."""

import http.client
import json
import signal
import socket
from urllib.parse import urlsplit

import psutil

from packtwin.broker.listener import free_port
from tests.brokers import wait_until


def get(address, path, method="GET", body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc)
    try:
        connection.request(method, path, body, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_watch_shows_its_groups_and_ends_quietly_on_ctrl_c(broker, spawn):
    estimate = {"time_s": 1, "soc": 0.625, "soc_low": 0.6, "soc_high": 0.65, "status": "ok"}
    broker.publish("packtwin/v1/north/van/soc", estimate, retain=True)
    broker.publish("packtwin/v1/north/junk/soc", b"\x1b[2J", retain=True)
    broker.publish("packtwin/v1/south/bus/soc", estimate, retain=True)
    watch = spawn("watch", "--broker", broker.url, "--group", "north").wait_for("north/van")
    assert watch.stop(signal.SIGINT) == 0
    assert "62.5" in watch.output
    assert "60.0 to 65.0" in watch.output
    assert not any(unwanted in watch.output for unwanted in ("south", "\x1b", "Traceback"))


def test_the_dashboard_serves_only_its_page_only_on_loopback_and_publishes_nothing(broker, start_dashboard, collect):
    everything = collect(broker, "#")
    dashboard = start_dashboard(broker)
    broker.publish("packtwin/v1/default/van/soc", {"soc": 0.5})
    wait_until(lambda: json.loads(get(dashboard.address, "/_page/fleet")[1])["batteries"], "the battery")
    listening = [link for link in psutil.Process(dashboard.pid).net_connections() if link.status == "LISTEN"]
    assert [link.laddr.ip for link in listening] == ["127.0.0.1"]
    assert get(dashboard.address, "/static/..%2Fserver.py")[0] == 404
    assert get(dashboard.address, "/_page/battery?name=nobody&span_s=x") == (200, b"null")
    assert get(dashboard.address, "/_page/fleet", Host="localhost:1")[0] == 200
    assert get(dashboard.address, "/_page/fleet", Host="rebound.example")[0] == 403
    assert dashboard.stop() == 0
    broker.publish("end", b"!")
    everything.first(lambda message: message.topic == "end")
    assert [message.topic for message in everything.messages] == ["packtwin/v1/default/van/soc", "end"]


def test_a_forecast_is_asked_for_only_by_the_page_itself_and_once_for_all_pages(any_broker, start_dashboard, collect):
    asked, dashboard = collect(any_broker, "packtwin/v1/+/+/ask"), start_dashboard(any_broker)
    any_broker.publish("packtwin/v1/default/van/soc", {"soc": 0.5})
    wait_until(lambda: json.loads(get(dashboard.address, "/_page/fleet")[1])["batteries"], "the battery")

    def post(wish, **headers):
        body = json.dumps({"group": "default", "name": "van"} | wish)
        return get(dashboard.address, "/_page/forecast", "POST", body, **{"Content-Type": "application/json"} | headers)

    foreign = [{"Content-Type": "text/plain"}, {"Sec-Fetch-Site": "cross-site"}, {"Host": "rebound.example"}]
    assert [post({"power_w": -1}, **headers)[0] for headers in foreign] == [403] * 3
    assert [get(dashboard.address, "/_page/forecast", method)[0] for method in ("GET", "OPTIONS")] == [405] * 2
    assert [post(wish)[0] for wish in ({"power_w": "much"}, {"power_w": 1, "current_a": 1}, {"name": 3})] == [400] * 3
    assert b"not on the bus" in post({"name": "#"})[1]
    assert {post({"power_w": -2}) for _ in range(20)} == {(200, b"{}")}
    post({})
    assert [got.json.get("power_w") for got in asked.wait_for(2)] == [-2, None]


def test_a_busy_port_gets_one_plain_message(packtwin):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        result = packtwin("dashboard", "--broker", f"mqtt://127.0.0.1:{free_port()}", "--port", port)
    assert result.returncode == 1
    [message] = result.stderr.splitlines()
    assert f"port {port}: address already in use" in message


def test_an_absent_broker_gets_one_plain_message(packtwin):
    url = f"mqtt://127.0.0.1:{free_port()}"
    result = packtwin("watch", "--broker", url)
    assert result.returncode == 1
    [message] = result.stderr.splitlines()
    assert url in message
