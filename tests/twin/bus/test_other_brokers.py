"""Brokers and certificates that are not like our own."""

import contextlib
import shutil
import socket
import ssl
import subprocess
import threading
from dataclasses import replace

import pytest

from twin.bus.connection import probe
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError


@pytest.fixture
def openssl(need, tmp_path):
    need(shutil.which("openssl"), "needs openssl")
    return lambda words: subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)


def self_signed(openssl, file, name):
    openssl(f"req -x509 -newkey rsa:2048 -nodes -keyout {file}.key -out {file}.crt -subj /CN={name}")


def test_a_certificate_for_another_name_is_trusted_only_under_that_name(openssl, start_broker, tmp_path):
    for file in ("gx", "stranger"):
        self_signed(openssl, file, "venus.local")
    broker = start_broker("embedded", "--cert-file", tmp_path / "gx.crt", "--key-file", tmp_path / "gx.key")
    named = replace(broker.settings, ca_file=tmp_path / "gx.crt", server_name="venus.local")
    probe(named)
    for change, remedy in [
        ({"server_name": None}, "--server-name"),
        ({"server_name": "mars.local"}, "--server-name"),
        ({"ca_file": None}, "--ca-file"),
        ({"ca_file": tmp_path / "stranger.crt"}, r"stranger\.crt must hold"),
    ]:
        with pytest.raises(PacktwinError, match=f"not trusted.*{remedy}"):
            probe(replace(named, **change))


def test_a_plain_authority_is_trusted_where_python_verifies_strictly(openssl, start_broker, tmp_path, monkeypatch):
    def as_from_3_13(*arguments, make=ssl.create_default_context, **options):
        context = make(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_3_13)
    self_signed(openssl, "ca", "home")
    openssl("req -new -newkey rsa:2048 -nodes -keyout broker.key -out broker.csr -subj /CN=broker.example")
    openssl("x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out broker.crt")
    broker = start_broker("embedded", "--cert-file", tmp_path / "broker.crt", "--key-file", tmp_path / "broker.key")
    probe(replace(broker.settings, ca_file=tmp_path / "ca.crt", server_name="broker.example"))


@pytest.mark.parametrize("answer", [b"\x20\x02\x00\x01", b"\x20\x03\x00\x84\x00"])
def test_a_broker_that_has_only_mqtt_5_is_named(answer):
    def refuse():
        with contextlib.suppress(OSError), listener.accept()[0] as client:
            client.recv(1000)
            client.sendall(answer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=refuse, daemon=True).start()
        with pytest.raises(PacktwinError, match=r"does not speak MQTT 3\.1\.1"):
            probe(BusSettings(f"mqtt://127.0.0.1:{listener.getsockname()[1]}"))
