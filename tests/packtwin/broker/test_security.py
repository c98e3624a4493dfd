"""Passwords, TLS and the ACL, on brokers that the tests start on loopback."""

import os
import shutil
import subprocess
from dataclasses import replace
from importlib import resources

import pytest
import trustme

from packtwin.broker.listener import Listener
from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.orders import taking_orders
from packtwin.syncing import send_sync
from packtwin.transfer.site import LiveSite
from tests.brokers import PATIENCE_S, start_node
from tests.estimator.node.drives import ANSWERS, MODEL, answer_at, drive, send
from twin.bus.client import Bus
from twin.bus.connection import probe
from twin.errors import PacktwinError

KINDS = pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
ACL = resources.files("broker_config") / "mosquitto.acl"


@pytest.fixture
def passwords(tmp_path, need):
    need(shutil.which("mosquitto_passwd"), "needs mosquitto_passwd")
    path = tmp_path / "passwords"
    path.touch(mode=0o600)
    for user in ("node", "dashboard", "van", "bike", "homeassistant", "simulator", "controller", "operator"):
        subprocess.run(["mosquitto_passwd", "-b", path, user, f"{user}-sécret"], check=True)
    return path


@pytest.fixture
def pem(tmp_path):
    """Files for an authority, a stranger authority, and certificates signed by each."""
    ours, strangers = trustme.CA(), trustme.CA()
    blobs = {
        "ca": ours.cert_pem,
        "stranger-ca": strangers.cert_pem,
        "broker": ours.issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
        "elsewhere": ours.issue_cert("broker.example").private_key_and_cert_chain_pem,
        "client": ours.issue_cert("node.example", common_name="node").private_key_and_cert_chain_pem,
        "stranger": strangers.issue_cert("node.example", common_name="node").private_key_and_cert_chain_pem,
    }
    for name, blob in blobs.items():
        blob.write_to_path(tmp_path / f"{name}.pem")
        (tmp_path / f"{name}.pem").chmod(0o600)
    return lambda name: tmp_path / f"{name}.pem"


def as_user(broker, user):
    broker.settings = replace(broker.settings, username=user, password=f"{user}-sécret")
    return broker


@KINDS
def test_a_wrong_password_is_refused_and_not_shown(kind, start_broker, passwords, packtwin):
    broker = start_broker(kind, "--password-file", passwords)
    environment = os.environ | {"PACKTWIN_PASSWORD": "not-the-one"}
    result = packtwin("node", "--broker", broker.url, "--username", "node", env=environment)
    assert result.returncode == 1
    assert "refused us" in result.stderr
    assert "not-the-one" not in result.stderr + result.stdout + broker.process.output
    for settings in (broker.settings, replace(broker.settings, username="node")):
        with pytest.raises(PacktwinError, match="refused us"):
            probe(settings)
    probe(as_user(broker, "node").settings)


@KINDS
def test_a_node_works_over_tls_with_a_password_from_a_file(
    kind, start_broker, passwords, pem, spawn, collect, tmp_path
):
    broker = start_broker(kind, "--password-file", passwords, "--cert-file", pem("broker"))
    broker.settings = replace(as_user(broker, "van").settings, ca_file=pem("ca"))
    secret = tmp_path / "secret"
    secret.write_text("node-sécret\r\n", encoding="utf-16")
    answers = collect(broker, ANSWERS)
    login = ("--username", "node", "--password-file", secret, "--ca-file", pem("ca"))
    node = start_node(spawn, broker, "--model", MODEL, *login)
    send(broker, drive(6000), batch=3000)  # several TLS records a message
    assert answer_at(answers, 5999)["samples"] == 6000
    assert "sécret" not in node.output


@KINDS
@pytest.mark.parametrize(("shown", "trusted"), [("broker", "stranger-ca"), ("elsewhere", "ca")])
def test_a_broker_with_an_untrusted_or_misnamed_certificate_is_refused(kind, start_broker, pem, shown, trusted):
    broker = start_broker(kind, "--cert-file", pem(shown))
    with pytest.raises(PacktwinError, match="certificate is not trusted"):
        probe(replace(broker.settings, ca_file=pem(trusted)))


def test_only_a_client_certificate_from_the_brokers_authority_gets_in(start_broker, pem):
    broker = start_broker("mosquitto", "--cert-file", pem("broker"), "--ca-file", pem("ca"), "--acl-file", ACL)
    settings = replace(broker.settings, ca_file=pem("ca"))
    probe(replace(settings, cert_file=pem("client")))
    for certificate in (None, pem("stranger")):
        with pytest.raises(PacktwinError, match="client certificate"):
            probe(replace(settings, cert_file=certificate))


def test_the_acl_lets_a_logger_write_only_its_own_topics_and_a_dashboard_change_nothing(
    start_broker, passwords, collect, node_thread
):
    broker = start_broker("mosquitto", "--password-file", passwords, "--acl-file", ACL)
    seen = collect(as_user(broker, "dashboard"), "packtwin/v1/+/+/+")
    overheard = collect(as_user(broker, "bike"), "#")
    owner = collect(as_user(broker, "node"), "packtwin/v1/+/+/+")
    forbidden = {
        "bike": ["van/telemetry", "van/info", "bike/soc", "bike/checkpoint", "van/sync", "bike/shelf"],
        "dashboard": ["van/telemetry", "van/soc", "dashboard/telemetry", "van/sync", "dashboard/sync"],
        "node": ["van/telemetry"],
    }
    for user, topics in forbidden.items():
        with Bus(as_user(broker, user).settings) as bus:
            for topic in topics:
                bus.publish(f"packtwin/v1/default/{topic}", "forbidden")
            bus.flush()
    with node_thread(as_user(broker, "node"), model=MODEL):
        as_user(broker, "van").publish("packtwin/v1/default/van/info", {"series": 1})
        send(broker, drive(1))
        collect(as_user(broker, "dashboard"), "packtwin/v1/_nodes/node").first(lambda got: got.json["online"])
        for collector in (seen, owner):
            collector.first(lambda got: got.topic.endswith("van/soc"))
        for user in ("van", "homeassistant"):
            assert "set to 100 %" in send_sync(as_user(broker, user).settings, "default", "van", 1.0, PATIENCE_S, print)
    assert [got.topic.split("/", 3)[3] for got in seen.messages[:4]] == [
        f"van/{kind}" for kind in ("info", "telemetry", "checkpoint", "soc")
    ]
    assert all(got.payload != b"forbidden" for got in seen.messages + owner.messages)
    assert not overheard.messages


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_a_broker_will_not_listen_beyond_loopback_without_authentication(host, pem):
    with pytest.raises(PacktwinError, match="without authentication"):
        Listener(1883, host, cert_file=pem("broker"))
    assert not Listener(1883, host, cert_file=pem("broker"), ca_file=pem("ca")).on_loopback


def test_a_file_that_is_not_a_certificate_is_named(pem, passwords):
    with pytest.raises(PacktwinError, match="passwords: cannot read it as PEM"):
        Listener(1883, cert_file=pem("broker"), ca_file=passwords)
    with pytest.raises(PacktwinError, match=r"ca\.pem: not a PEM certificate with its key"):
        Listener(1883, cert_file=pem("ca"))


def test_the_acl_lets_only_a_controller_command_a_simulated_battery(start_broker, passwords, collect):
    broker = start_broker("mosquitto", "--password-file", passwords, "--acl-file", ACL)
    heard = collect(as_user(broker, "simulator"), "packtwin/v1/+/+/command")
    for user in ("van", "node", "dashboard", "homeassistant", "simulator", "controller", "operator"):
        as_user(broker, user).publish("packtwin/v1/default/van/command", user)
    assert [got.payload for got in heard.wait_for(1)] == [b"controller"]
    seen = collect(as_user(broker, "controller"), "packtwin/v1/+/+/telemetry")
    for user in ("controller", "simulator"):
        as_user(broker, user).publish("packtwin/v1/default/van/telemetry", user)
    assert [got.payload for got in seen.wait_for(1)] == [b"simulator"]


def test_the_acl_lets_viewers_and_a_battery_s_own_logger_ask_and_only_a_node_answer(start_broker, passwords, collect):
    broker = start_broker("mosquitto", "--password-file", passwords, "--acl-file", ACL)
    asked, overheard = collect(as_user(broker, "node"), "packtwin/v1/+/+/ask"), collect(as_user(broker, "bike"), "#")
    askers = ("van", "dashboard", "homeassistant", "controller")
    answered = [collect(as_user(broker, user), "packtwin/v1/+/+/answer") for user in askers]
    for user in ("bike", "simulator", *askers):
        as_user(broker, user).publish("packtwin/v1/default/van/ask", user)
    for user in ("bike", "simulator", *askers, "node"):
        as_user(broker, user).publish("packtwin/v1/default/van/answer", user)
    assert tuple(got.payload.decode() for got in asked.wait_for(len(askers))) == askers
    assert [[got.payload for got in own.wait_for(1)] for own in answered] == [[b"node"]] * len(askers)
    assert not overheard.messages


def test_the_acl_lets_what_was_learned_reach_the_next_node_and_the_dashboard(start_broker, passwords, collect):
    broker = start_broker("mosquitto", "--password-file", passwords, "--acl-file", ACL)
    kinds = ("learning", "model", "curve", "shelf")
    for user, payload in (("node", "learned"), ("van", "forbidden")):
        for kind in kinds:
            as_user(broker, user).publish(f"packtwin/v1/default/van/{kind}", payload, retain=True)
    seen = collect(as_user(broker, "dashboard"), "packtwin/v1/+/+/+").wait_for(len(kinds))
    assert {(got.topic.split("/")[-1], got.payload) for got in seen} == {(kind, b"learned") for kind in kinds}
    assert collect(as_user(broker, "node"), "packtwin/v1/+/+/learning").wait_for(1)[0].payload == b"learned"


def test_the_acl_takes_orders_only_from_an_operator(start_broker, passwords, collect, node_thread, tmp_path):
    broker = start_broker("mosquitto", "--password-file", passwords, "--acl-file", ACL)
    seen = collect(as_user(broker, "dashboard"), "packtwin/v1/+/+/+")
    with (
        node_thread(as_user(broker, "node"), model=MODEL),
        Archive(tmp_path, print) as archive,
        taking_orders(as_user(broker, "dashboard").settings, archive, (), print),
    ):
        send(as_user(broker, "van"), drive(3))
        seen.first(lambda got: got.topic.endswith("/soc") and got.json["samples"] == 3)
        for user in ("van", "bike", "homeassistant", "simulator", "controller", "dashboard"):
            with Bus(as_user(broker, user).settings) as bus:
                for kind in ("order", "history_order", "undo", "receipt"):
                    bus.publish(f"packtwin/v1/default/van/{kind}", b"forbidden")
                bus.flush()
        with Bus(as_user(broker, "operator").settings) as bus:
            site, key = LiveSite(bus, PATIENCE_S, tmp_path, print), ("default", "van")
            assert site.keeps_history(key)
            assert site.order(key, "restore", state=site.order(key, "read")["state"])["after"]["samples"] == 3
        seen.first(lambda got: got.topic.endswith("/undo"))
    assert b"forbidden" not in [got.payload for got in seen.messages]
