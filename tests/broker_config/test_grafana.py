"""The Telegraf input and the Grafana dashboard against what a real node and simulator publish."""

import json
import re
import tomllib
from importlib import resources

from paho.mqtt.client import topic_matches_sub

from tests.brokers import start_node

FILES = resources.files("broker_config")


def test_grafana_asks_only_for_what_telegraf_keeps_of_the_real_messages(any_broker, spawn, collect):
    [consumer] = tomllib.loads(FILES.joinpath("telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
    [parsing] = consumer["topic_parsing"]
    heard = collect(any_broker, "packtwin/v1/default/#")
    start_node(spawn, any_broker, "--model", "bmw-i3-pack")
    assert spawn("simulate", "--broker", any_broker.url, "--duration", 3, "--speed", "max").wait() == 0
    sample = {"time_s": 0, "current_a": -12.5, "voltage_v": 371.2, "bms_soc": 0.6}
    any_broker.publish("packtwin/v1/default/van/telemetry", sample, b"not a sample")
    for ending in ("/truth", "/van/soc", "/van/event"):
        heard.first(lambda message, ending=ending: message.topic.endswith(ending))

    kept = {}
    for message in list(heard.messages):
        if any(topic_matches_sub(wanted, message.topic) for wanted in consumer["topics"]):
            assert topic_matches_sub(parsing["topic"], message.topic)
            kind = message.topic.split("/")[parsing["measurement"].split("/").index("measurement")]
            kept.setdefault(consumer["name_prefix"] + kind, set(parsing["tags"].split("/"))).update(
                name
                for name, value in message.json.items()
                if type(value) in (int, float) or name in consumer["json_string_fields"]
            )

    dashboard = json.loads(FILES.joinpath("grafana-dashboard.json").read_text())
    queries = [target["query"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert queries
    for query in queries:
        measurement = re.search(r'FROM "(\w+)"', query)[1]
        assert set(re.findall(r'"(\w+)"', re.sub(r'(AS|FROM) "[^"]+"', "", query))) <= kept[measurement], query
