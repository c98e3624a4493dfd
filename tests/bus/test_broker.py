"""`packtwin broker` as a process."""

import psutil
import pytest

from packtwin.broker.listener import free_port
from packtwin.broker.mosquitto import find_mosquitto
from tests.brokers import wait_until


def test_a_broker_listens_on_loopback_alone_and_stops_cleanly(broker):
    family = [psutil.Process(broker.process.pid), *psutil.Process(broker.process.pid).children()]
    sockets = [link for process in family for link in process.net_connections() if link.status == "LISTEN"]
    assert [tuple(link.laddr) for link in sockets] == [("127.0.0.1", broker.port)]
    assert broker.process.stop() == 0
    assert not any(process.is_running() for process in family)


def test_a_busy_port_is_one_plain_message(broker, packtwin):
    result = packtwin("broker", "--port", broker.port, "--temporary", *["--embedded"] * (broker.kind == "embedded"))
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "address already in use" in result.stderr


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux ends a child with its parent")
def test_mosquitto_does_not_outlive_a_killed_launcher(mosquitto):
    (child,) = psutil.Process(mosquitto.process.pid).children()
    mosquitto.process.kill()

    def ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_until(ended)


def test_mosquitto_keeps_retained_messages_over_a_restart(mosquitto, collect):
    mosquitto.publish("kept", "this", retain=True)
    mosquitto.restart()
    assert collect(mosquitto, "kept").wait_for(1)[0].payload == b"this"


@pytest.mark.parametrize(("flag", "said"), [("--acl-file", "Install Mosquitto"), ("--password-file", "line 1")])
def test_the_embedded_broker_refuses_what_it_cannot_enforce(packtwin, tmp_path, flag, said):
    path = tmp_path / "users"
    path.write_text("me:plain-text\n")
    result = packtwin("broker", "--embedded", "--port", free_port(), "--password-file", path, flag, path)
    assert result.returncode == 1
    assert said in result.stderr
    assert "plain-text" not in result.stderr


def test_a_fault_in_the_acl_names_the_users_file_and_not_our_copy(packtwin, need, tmp_path):
    need(find_mosquitto(), "needs Mosquitto")
    (passwords := tmp_path / "passwords").touch()
    (acl := tmp_path / "rules").write_text("nonsense here\n")
    done = packtwin("broker", "--port", free_port(), "--temporary", "--password-file", passwords, "--acl-file", acl)
    assert done.returncode == 1
    assert str(acl) in done.stderr
