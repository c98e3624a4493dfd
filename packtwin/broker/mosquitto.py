"""Mosquitto as a child process, with packtwin's configuration."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from packtwin.broker.listener import Listener
from twin.errors import PacktwinError
from twin.user_text import read_text

# Packages put it where an ordinary user's PATH does not look.
_USUAL_PLACES = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin", r"C:\Program Files\mosquitto")
_AUTOSAVE_S = 30
_PR_SET_PDEATHSIG = 1


def find_mosquitto() -> str | None:
    """The Mosquitto program, if it is installed."""
    return shutil.which("mosquitto") or shutil.which("mosquitto", path=os.pathsep.join(_USUAL_PLACES))


def serve(
    program: str,
    listener: Listener,
    data_dir: Path | None,
    stop: threading.Event,
    ready: Callable[[], None],
    note: Callable[[str], None],
) -> None:
    """Run until `stop` is set, keeping its state in `data_dir` if there is one. Raises PacktwinError if it fails."""
    with tempfile.TemporaryDirectory(prefix="packtwin-broker-") as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text(_configuration(listener, data_dir, Path(folder)), encoding="utf-8")
        process = subprocess.Popen(
            [program, "-c", str(config)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            preexec_fn=_end_with_parent if sys.platform == "linux" else None,
        )
        unshown: list[str] = []
        reader = threading.Thread(target=_follow, args=(process, unshown, ready, note), daemon=True)
        reader.start()
        try:
            while process.poll() is None and not stop.wait(0.1):
                pass
            failed = not stop.is_set() and process.returncode != 0
        finally:
            process.terminate()
            process.wait()
            reader.join()
        if failed:
            reason = " ".join(line for line in unshown if "rror" in line) or f"exit status {process.returncode}."
            for name, path in _copied_files(listener).items():
                reason = reason.replace(str(Path(folder, name)), str(path))
            raise PacktwinError(f"Mosquitto stopped: {reason}")


def _copied_files(listener: Listener) -> dict[str, Path]:
    """By their setting. Mosquitto gets copies, as it reads only plain UTF-8 and wants these files private."""
    files = {"password_file": listener.password_file, "acl_file": listener.acl_file}
    return {name: path for name, path in files.items() if path}


def _configuration(listener: Listener, data_dir: Path | None, folder: Path) -> str:
    settings: dict[str, object] = {
        "listener": f"{listener.port} {listener.host}",
        "allow_anonymous": "false" if listener.authenticates else "true",
        "log_dest": "stderr",
        "log_timestamp": "false",
        "connection_messages": "false",
    }
    if sys.platform != "win32" and os.geteuid() == 0:
        settings["user"] = "root"  # it would become the user `mosquitto`, who cannot read our keys or write our data
    for name, path in _copied_files(listener).items():
        copy = folder / name
        copy.touch(mode=0o600)
        copy.write_text("\n".join(read_text(path).splitlines()) + "\n", encoding="utf-8")
        settings[name] = copy
    if listener.cert_file:
        settings |= {"certfile": listener.cert_file, "keyfile": listener.key_file or listener.cert_file}
    if listener.ca_file:
        settings |= {"cafile": listener.ca_file, "require_certificate": "true"}
        if not listener.password_file:
            settings["use_identity_as_username"] = "true"
    if data_dir:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        settings |= {"persistence": "true", "persistence_location": f"{data_dir}/", "autosave_interval": _AUTOSAVE_S}
    lines = [f"{name} {value}" for name, value in settings.items()]
    for line in lines:
        if not line.isprintable():
            raise PacktwinError(f"Mosquitto cannot take a path with a control character in it: {line!r}.")
    return resources.files("broker_config").joinpath("mosquitto.conf").read_text("utf-8") + "\n".join(lines) + "\n"


def _follow(
    process: "subprocess.Popen[str]", unshown: list[str], ready: Callable[[], None], note: Callable[[str], None]
) -> None:
    """Keep what Mosquitto says as it starts, and pass on its complaints once it runs."""
    running = False
    for line in map(str.strip, process.stdout or ()):
        if running:
            if not line.startswith(("Saving in-memory", "mosquitto version")):
                note(f"Mosquitto: {line}")
        elif line.startswith("mosquitto version") and line.endswith("running"):
            running = True
            ready()
        else:
            unshown.append(line)


def _end_with_parent() -> None:
    """Have Linux stop Mosquitto even if we are killed outright, so that it does not stay on the port."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
