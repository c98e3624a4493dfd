import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from packtwin.service.config import Config
from packtwin.service.roster import taken_out
from packtwin.service.running import run_all
from tests.brokers import wait_until
from tests.estimator.node.drives import MODEL, drive, send


def configured(path, *names, top=""):
    batteries = (f'[[battery]]\nid = "{name}"\nmodel = "{MODEL}"' for name in names)
    path.write_text("\n".join([top, 'state_dir = "."', "[homeassistant]", *batteries]))
    return Config(path)


def test_a_battery_leaves_home_assistant_with_its_table_and_returns_with_it(mosquitto, collect, tmp_path, monkeypatch):
    monkeypatch.setattr("packtwin.service.running.compile_apart", lambda *_: None)  # this process has it all
    heard = collect(mosquitto, "homeassistant/+/+/+/config")

    def devices():
        latest = {message.topic: message.payload for message in list(heard.messages)}
        return {topic.split("/")[2].rpartition("-")[2] for topic, payload in latest.items() if payload}

    def run(*names, meanwhile=lambda: None):
        config = configured(tmp_path / "packtwin.toml", *names, top=f'broker = "{mosquitto.url}"')
        stop, notes = threading.Event(), []
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(run_all, config, stop, notes.append)
            try:
                wait_until(lambda: any("is online" in note for note in notes))
                for name in ("house", "boat"):
                    send(mosquitto, drive(2), name)
                wait_until(lambda: devices() == set(names))
                meanwhile()
            finally:
                stop.set()
                running.result()
        assert devices() == set(names)

    def home_assistant_starts_late():
        heard.messages.clear()
        mosquitto.publish("homeassistant/status", "online")
        heard.first(lambda message: "boat" in message.topic and not message.payload)

    run("house", "boat")
    run("house", meanwhile=home_assistant_starts_late)
    run("house", "boat")


def test_a_roster_of_format_1_is_read_and_each_file_has_its_own(tmp_path):
    path, notes = tmp_path / "packtwin.toml", []
    stored = (Path(__file__).parent / "batteries_1.json").read_text()
    (tmp_path / "batteries.json").write_text(stored.replace("/home/owner", str(tmp_path.resolve())))
    assert taken_out(configured(tmp_path / "other.toml", "van"), notes.append) == set()
    assert taken_out(configured(path, "house"), notes.append) == {("default", "boat")}
    (tmp_path / "batteries.json").write_text("{")
    assert taken_out(configured(path, "house"), notes.append) == set()
    assert len(notes) == 1
