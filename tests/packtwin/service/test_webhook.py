"""The webhook, against a real broker and a small HTTP server."""

import contextlib
import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from packtwin.service import webhook
from packtwin.service.config import Config
from tests.brokers import wait_until
from twin.errors import PacktwinError

FAULTS = "packtwin/v1/default/van/faults"
WEAK = {"kind": "weak_cell", "severity": "warning", "since_s": 5.0, "message": "Cell 7 is weak.", "remedy": "Test it."}
WEAK |= {"cell": 7}
HOT = WEAK | {"kind": "high_temperature", "severity": "critical"}


@pytest.fixture
def server(monkeypatch):
    """It answers with each of `statuses` in turn, and then with 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = server.statuses.pop(0) if server.statuses else 200
            server.calls.append(body | {"status": status, "token": self.headers["Authorization"]})
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    monkeypatch.setattr(webhook, "_FIRST_PAUSE_S", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls, server.statuses, server.notes = [], [], []
        server.url = f"http://127.0.0.1:{server.server_port}/secret"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@contextlib.contextmanager
def calling(server, broker, folder):
    stop, hook = threading.Event(), webhook.Webhook(server.url, "key", "warning", folder, server.notes.append)
    (thread := threading.Thread(target=hook.run, args=(broker.settings, (), stop))).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def taken(server, count):
    def found():
        return [(call["kind"], call["change"]) for call in server.calls if call["status"] == 200]

    wait_until(lambda: len(found()) >= count, f"{count} calls")
    return found()


def test_each_beginning_and_end_is_told_once_through_failures_and_restarts(server, any_broker, tmp_path):
    server.statuses += [503] * 10_000
    any_broker.publish(FAULTS, {"faults": [WEAK, WEAK | {"kind": "sorted_cells", "severity": "notice"}]}, retain=True)
    with calling(server, any_broker, tmp_path):
        wait_until(lambda: len(server.calls) > 1, "a second try")
    server.statuses.clear()
    with calling(server, any_broker, tmp_path):
        taken(server, 1)
        assert len({call["id"] for call in server.calls}) == 1
        assert (server.calls[-1]["text"], server.calls[-1]["token"]) == ("van: Cell 7 is weak. Test it.", "Bearer key")
        any_broker.publish(FAULTS, b"{", {"faults": [WEAK | {"message": "Weaker."}, HOT]}, retain=True)
        taken(server, 2)
    any_broker.publish(FAULTS, {"faults": [HOT]}, retain=True)
    with calling(server, any_broker, tmp_path):
        assert taken(server, 3) == [("weak_cell", "began"), ("high_temperature", "began"), ("weak_cell", "ended")]
    assert [("503" in note, "secret" in note) for note in server.notes] == [(True, False)]


@pytest.mark.parametrize("status", [302, 404])
def test_a_refused_call_is_logged_and_does_not_hold_up_the_next(server, any_broker, tmp_path, status):
    server.statuses.append(status)
    any_broker.publish(FAULTS, {"faults": [WEAK, HOT]}, retain=True)
    with calling(server, any_broker, tmp_path):
        assert taken(server, 1) == [("high_temperature", "began")]
    assert f"status {status}, and it is dropped: van: Cell 7" in server.notes[0]


def test_a_file_of_format_1_is_carried_on(server, any_broker, tmp_path):
    shutil.copy(Path(__file__).with_name("webhook_1.json"), tmp_path / webhook.FILE_NAME)
    any_broker.publish(FAULTS, {"faults": [WEAK]}, retain=True)
    with calling(server, any_broker, tmp_path):
        assert taken(server, 2) == [("high_temperature", "began"), ("high_temperature", "ended")]


@pytest.mark.parametrize(
    ("table", "cause"),
    [('url = "file:///etc/hosts"', "http"), ('url = "http://me:key@localhost/"', "token_file"), ("", "url")],
)
def test_a_wrong_table_is_refused_with_its_cause(tmp_path, table, cause):
    (tmp_path / "packtwin.toml").write_text(f"[webhook]\n{table}\n")
    with pytest.raises(PacktwinError, match=cause):
        Config(tmp_path / "packtwin.toml")
