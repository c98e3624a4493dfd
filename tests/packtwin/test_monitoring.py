"""What those who run a node get: metrics, a health route, and log lines with a time and a level."""

import json
import re
import time
from datetime import datetime
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.brokers import start_node, wait_until
from tests.estimator.node.drives import MODEL, drive, send


def get(address):
    try:
        with build_opener(ProxyHandler({})).open(address) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def test_a_nodes_metrics_health_and_log_follow_its_work_and_its_broker(any_broker, spawn, packtwin):
    node = start_node(spawn, any_broker, "--model", MODEL, "--metrics-port", 0)
    address, port = re.search(r"(http://127.0.0.1:(\d+))/metrics", node.output).groups()
    assert {link.laddr.ip for link in psutil.Process(node.pid).net_connections()} == {"127.0.0.1"}

    def metrics():
        families = text_string_to_metric_families(get(f"{address}/metrics")[1])
        return {sample.name: sample.value for family in families for sample in family.samples}

    send(any_broker, drive(30), batch=10)
    any_broker.publish("packtwin/v1/default/van/telemetry", b"not a sample")
    wait_until(lambda: metrics()["packtwin_node_rejected_total"] == 1, "the count")
    found = metrics()
    assert [found[f"packtwin_node_{name}"] for name in ("up", "messages_total", "samples_total")] == [1, 3, 30]
    assert found["process_resident_memory_bytes"] > 1e7
    assert (get(f"{address}/health")[0], get(f"{address}/other")[0]) == (200, 404)
    assert "in use" in packtwin("node", "--broker", any_broker.url, "--metrics-port", port).stderr

    any_broker.stop()
    wait_until(lambda: get(f"{address}/health")[0] == 503, "ill health")
    assert "broker" in json.loads(get(f"{address}/health")[1])["cause"]
    assert metrics()["packtwin_node_up"] == 0
    any_broker.start()
    wait_until(lambda: get(f"{address}/health")[0] == 200, "health")

    lines = [line.split(" ", 2) for line in node.wait_for("connected again").output.splitlines()]
    assert all(abs(datetime.fromisoformat(stamp).timestamp() - time.time()) < 3600 for stamp, _, _ in lines)
    levels = [next(level for _, level, text in lines if said in text) for said in ("is online", "is lost")]
    assert levels == ["INFO", "WARNING"]
