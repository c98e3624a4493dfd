"""Mosquitto as a child process, with packtwin's configuration."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from packtwin.broker.listener import Listener
from packtwin.broker.saved_state import damage
from packtwin.broker.saving import PERIOD_S, SaveSchedule
from twin.errors import PacktwinError
from twin.storage.set_aside import set_aside
from twin.text.user_text import read_text

# Packages put it where an ordinary user's PATH does not look.
_USUAL_PLACES = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin", r"C:\Program Files\mosquitto")
_DATABASE = "mosquitto.db"
_SAVE_SIGNAL: int | None = getattr(signal, "SIGUSR1", None)  # Windows has none, and there Mosquitto saves by itself
_LOG_TYPES = ("error", "warning", "notice", "information", "subscribe")
_SUBSCRIPTION = re.compile(r"(?!Error|Warning|OpenSSL)(.+?) [012] .+")  # a client, a QoS and a filter
_NOT_DAMAGE = re.compile("Unsupported persistent database|Permission denied")
_PR_SET_PDEATHSIG = 1


class _Unloadable(PacktwinError):
    """Mosquitto gave up, or crashed, as it read its database."""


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
    """Run until `stop` is set, keeping its state in `data_dir` if there is one. Raises PacktwinError if it fails.

    A damaged database is named through `note` and set aside.
    """
    database = data_dir / _DATABASE if data_dir else None
    if database and (cause := damage(database)):
        set_aside(database, f"damaged ({cause})", note)
    try:
        _run(program, listener, database, stop, ready, note)
    except _Unloadable:
        if not database or not database.is_file():
            raise
        set_aside(database, "damaged (Mosquitto cannot load it)", note)
        _run(program, listener, database, stop, ready, note)


def _run(
    program: str,
    listener: Listener,
    database: Path | None,
    stop: threading.Event,
    ready: Callable[[], None],
    note: Callable[[str], None],
) -> None:
    with tempfile.TemporaryDirectory(prefix="packtwin-broker-") as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text(_configuration(listener, database and database.parent, Path(folder)), encoding="utf-8")
        process = subprocess.Popen(
            [program, "-c", str(config)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            preexec_fn=_ending_with_us() if sys.platform == "linux" else None,
            start_new_session=sys.platform == "linux",  # or Ctrl-C would stop it before its clients have finished
        )
        unshown: list[str] = []
        running = threading.Event()
        saving = SaveSchedule(database, note, time.monotonic()) if database else None
        reader = threading.Thread(target=_follow, args=(process, unshown, running, saving, ready, note), daemon=True)
        reader.start()
        try:
            while process.poll() is None and not stop.wait(0.1):
                if saving and _SAVE_SIGNAL and running.is_set() and saving.is_due(time.monotonic()):
                    process.send_signal(_SAVE_SIGNAL)
            failed = not stop.is_set() and process.returncode != 0
        finally:
            process.terminate()
            process.wait()
            reader.join()
        if failed:
            reason = " ".join(line for line in unshown if "rror" in line) or f"exit status {process.returncode}."
            for name, path in _copied_files(listener).items():
                reason = reason.replace(str(Path(folder, name)), str(path))
            crashed = process.returncode in (-signal.SIGSEGV, -signal.SIGABRT)
            loading = not running.is_set() and (crashed or "database" in reason) and not _NOT_DAMAGE.search(reason)
            raise (_Unloadable if loading else PacktwinError)(f"Mosquitto stopped: {reason}")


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
        settings |= {"persistence": "true", "persistence_location": f"{data_dir}/"}
        settings["autosave_interval"] = 0 if _SAVE_SIGNAL else PERIOD_S
    lines = [f"{name} {value}" for name, value in settings.items()]
    lines += [f"log_type {kind}" for kind in _LOG_TYPES if data_dir]
    for line in lines:
        if not line.isprintable():
            raise PacktwinError(f"Mosquitto cannot take a path with a control character in it: {line!r}.")
    return resources.files("broker_config").joinpath("mosquitto.conf").read_text("utf-8") + "\n".join(lines) + "\n"


def _follow(
    process: "subprocess.Popen[str]",
    unshown: list[str],
    running: threading.Event,
    saving: SaveSchedule | None,
    ready: Callable[[], None],
    note: Callable[[str], None],
) -> None:
    """Keep what Mosquitto says as it starts, and pass on its complaints once it runs."""
    for line in map(str.strip, process.stdout or ()):
        if running.is_set():
            if saving and (subscription := _SUBSCRIPTION.fullmatch(line)):
                saving.see_subscriber(subscription[1])
            elif not line.startswith(("Saving in-memory", "mosquitto version")):
                note(f"Mosquitto: {line}")
        elif line.startswith("mosquitto version") and line.endswith("running"):
            running.set()
            ready()
        else:
            unshown.append(line)


def _ending_with_us() -> Callable[[], None]:
    """A call for the child, so that Linux stops it even if we are killed outright and it does not stay on the port."""
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()  # looked up here, as another thread's lock may hang a fork

    def ask() -> None:
        prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != parent:  # we were killed before it asked
            os._exit(1)

    return ask
