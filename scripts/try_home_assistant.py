"""Take a battery from `init` to a real Home Assistant, and through a power cut: try_home_assistant.py PATH/TO/hass

It needs Mosquitto, and Home Assistant Core installed by pip, which for 2026.12 takes Python 3.14. Add the requirements
in the manifests of mqtt, recorder, frontend, hassio, infrared, radio_frequency, ffmpeg, camera, conversation,
assist_pipeline, assist_satellite, voice_support, energy, history and stream; fewer may do. If it hangs, hass.log names
what is missing. Home Assistant calls out and looks for devices, so give it a network namespace:

    unshare -rn sh -c 'ip link set lo up && python scripts/try_home_assistant.py PATH/TO/hass'
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

from packtwin.broker.mosquitto import find_mosquitto
from twin.bus.client import Bus, BusSettings
from twin.errors import PacktwinError

HOME, PORT, USER, PASSWORD = "http://127.0.0.1:8123", 18832, "owner", "a password"
BROKER = BusSettings(f"mqtt://127.0.0.1:{PORT}", USER, PASSWORD)
SOC = "/api/states/sensor.jk_state_of_charge"
PACKTWIN = (sys.executable, "-m", "packtwin")
MOSQUITTO_CONF = f"listener {PORT} 127.0.0.1\npassword_file users\nuser root\npersistence true\nautosave_interval 1\n"


class Trial:
    """The processes, in the current folder, and Home Assistant's API."""

    def __init__(self, hass: str) -> None:
        self.processes: list[subprocess.Popen[bytes]] = []
        self.commands = {
            "broker": (find_mosquitto() or "mosquitto", "-c", "mosquitto.conf"),
            "hass": (hass, "-c", "home", "--skip-pip"),
            "run": (*PACKTWIN, "run"),
        }
        self._headers: dict[str, str] = {}

    def start(self, name: str) -> None:
        with Path(f"{name}.log").open("a") as log:
            self.processes.append(subprocess.Popen(self.commands[name], stdout=log, stderr=log))

    def cut_power(self) -> None:
        """The broker dies first, so that it sends no last will."""
        while self.processes:
            self.processes[0].kill()
            self.processes.pop(0).wait()

    def api(self, path: str, fields: dict[str, Any] | None = None, *, form: bool = False) -> Any:
        body = fields and (urllib.parse.urlencode(fields) if form else json.dumps(fields)).encode()
        request = urllib.request.Request(HOME + path, body or None, self._headers)
        return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60))

    def onboard(self) -> None:
        until(lambda: self.api("/api/onboarding"))
        client = {"client_id": f"{HOME}/"}
        owner = {"name": USER, "username": USER, "password": PASSWORD, "language": "en"}
        grant = {
            "grant_type": "authorization_code",
            "code": self.api("/api/onboarding/users", client | owner)["auth_code"],
        }
        token = self.api("/auth/token", client | grant, form=True)["access_token"]
        self._headers = {"Authorization": f"Bearer {token}"}
        flow = until(lambda: self.api("/api/config/config_entries/flow", {"handler": "mqtt"}))
        answers: dict[str, Any] = {"broker": "127.0.0.1", "port": PORT, "username": USER, "password": PASSWORD}
        for section in (field["name"] for field in flow["data_schema"] if field.get("type") == "expandable"):
            answers[section] = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
        assert self.api(f"/api/config/config_entries/flow/{flow['flow_id']}", answers)["type"] == "create_entry"


def until(found: Callable[[], Any], seconds: float = 300.0) -> Any:
    for _ in range(int(2 * seconds)):
        with contextlib.suppress(OSError, ValueError):
            if value := found():
                return value
        time.sleep(0.5)
    sys.exit(f"Gave up on line {found.__code__.co_firstlineno}. The logs are in {Path.cwd()}.")


def emulate_logger() -> None:
    """A JK BMS behind ESPHome, with 16 cells."""
    readings = {f"cell_voltage_{n}": 3.3 for n in range(1, 17)} | {"total_voltage": 52.8, "current": -5.5}
    while True:
        with contextlib.suppress(PacktwinError), Bus(BROKER, note=lambda _: None) as bus:
            for name, value in readings.items():
                bus.publish(f"jk/sensor/{name}/state", str(value), retain=True)
        time.sleep(2)


def main(trial: Trial) -> None:
    print("The logs are in", Path.cwd(), flush=True)
    Path("home").mkdir()
    Path("home/configuration.yaml").write_text("frontend:\napi:\nconfig:\n")
    Path("mosquitto.conf").write_text(MOSQUITTO_CONF)
    subprocess.run(["mosquitto_passwd", "-c", "-b", "users", USER, PASSWORD], check=True)
    trial.start("broker")
    trial.start("hass")
    threading.Thread(target=emulate_logger, daemon=True).start()
    trial.onboard()
    init = (*PACKTWIN, "init", "--broker", BROKER.url, "--username", USER, "--state-dir", "state")
    subprocess.run(init, input=b"280\n", env=os.environ | {"PACKTWIN_PASSWORD": PASSWORD}, check=True)
    trial.start("run")
    print("First SoC:", until(lambda: float(trial.api(SOC)["state"])))
    trial.api("/api/services/button/press", {"entity_id": "button.jk_mark_as_full"})
    until(lambda: float(trial.api(SOC)["state"]) > 99)
    time.sleep(5)  # for the broker and Home Assistant to save
    print("Before the power cut:", trial.api(SOC)["state"])

    trial.cut_power()
    trial.start("broker")
    trial.start("hass")
    until(lambda: trial.api("/api/config")["state"] == "RUNNING")
    time.sleep(10)
    print("After it, without packtwin:", state := trial.api(SOC)["state"])
    assert state == "unavailable"
    trial.start("run")
    print("With packtwin:", soc := until(lambda: float(trial.api(SOC)["state"])))
    assert soc > 98

    trial.processes[-1].terminate()
    trial.processes[-1].wait()
    trial.commands["run"] = (*PACKTWIN, "homeassistant", "--broker", BROKER.url.replace("//", f"//{USER}:{PASSWORD}@"))
    trial.start("run")
    time.sleep(5)
    with Bus(BROKER) as bus:
        bus.publish("packtwin/v1/default/jk/soc", b"", retain=True)
    until(lambda: not [state for state in trial.api("/api/states") if ".jk_" in state["entity_id"]])
    errors = [line for line in Path("hass.log").read_text().splitlines() if "emplate" in line]
    assert not errors, errors
    print("The battery was removed, and Home Assistant logged no error about a template.")


if __name__ == "__main__":
    with contextlib.ExitStack() as stack:
        started = Trial(str(Path(sys.argv[1]).absolute()) if sys.argv[1:] else sys.exit(__doc__))
        os.chdir(tempfile.mkdtemp(prefix="packtwin-home-"))
        stack.callback(started.cut_power)
        main(started)
