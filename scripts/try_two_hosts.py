"""`cluster` on a Ray of two hosts, of which one is cut off and killed: `python -m scripts.try_two_hosts`.

The hosts are network namespaces with no route out, so it needs root, iproute2 and Mosquitto. Each has one CPU for Ray.
It fails unless the lost host's group goes on from its checkpoint, with every sample counted once.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import packtwin
from twin.bus.client import Bus, BusSettings, Message
from twin.bus.messages import encode_telemetry

_ADDRESSES = {"head": "10.99.0.1", "worker": "10.99.0.2"}
_GROUPS, _MODEL, _LOGIN = ("north", "south"), "panasonic-18650pf", ("trial", "only-in-these-namespaces")
_BROKER, _RAY = f"mqtt://{_ADDRESSES['head']}:1883", f"{_ADDRESSES['head']}:6379"
_PATIENCE_S = 400.0


def main() -> None:
    """Make the hosts, and run the trial itself inside the head."""
    if len(sys.argv) > 1:
        return _trial(sys.argv[1], Path(sys.argv[2]))
    prefix = f"packtwin-{os.getpid()}-"
    with _hosts(prefix), tempfile.TemporaryDirectory() as folder:
        trial = [sys.executable, "-m", "scripts.try_two_hosts", prefix, folder]
        sys.exit(subprocess.run(["ip", "netns", "exec", f"{prefix}head", *trial], check=False).returncode)


def _ip(*words: str) -> str:
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def _kill_all_on(host: str) -> None:
    """Only we have started anything in these namespaces."""
    for pid in _ip("netns", "pids", host).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@contextlib.contextmanager
def _hosts(prefix: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in _ADDRESSES:
            _ip("netns", "add", prefix + name)
            stack.callback(_ip, "netns", "delete", prefix + name)
            stack.callback(_kill_all_on, prefix + name)
        _ip("-n", f"{prefix}head", *f"link add wire type veth peer name wire netns {prefix}worker".split())
        for name, address in _ADDRESSES.items():
            for command in (f"address add {address}/24 dev wire", "link set wire up", "link set lo up"):
                _ip("-n", prefix + name, *command.split())
        yield


def _trial(prefix: str, folder: Path) -> None:
    os.environ |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_worker_niceness": "0", "PACKTWIN_PASSWORD": _LOGIN[1]}
    command, ray = [sys.executable, "-m", "packtwin"], str(Path(sys.executable).with_name("ray"))
    subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "users", *_LOGIN], check=True)
    subprocess.Popen(
        [*command, "broker", "--temporary", "--host", _ADDRESSES["head"], "--password-file", folder / "users"]
    )
    head = ["--head", "--include-dashboard=false", "--disable-usage-stats", f"--temp-dir={folder}"]
    for name, role in (("head", head), ("worker", [f"--address={_RAY}"])):
        start = [ray, "start", *role, f"--node-ip-address={_ADDRESSES[name]}", "--num-cpus=1"]
        subprocess.run(["ip", "netns", "exec", prefix + name, *start], check=True, stdout=subprocess.DEVNULL)
    flags = f"--broker {_BROKER} --username {_LOGIN[0]} --ray-address {_RAY} --model {_MODEL} --profile 600s"
    subprocess.Popen([*command, "cluster", *flags.split(), *(f"--group={group}" for group in _GROUPS)])

    log, heard = packtwin.simulate("cell", duration_s=3000, seed=1)[0].log, dict[str, dict[str, Any]]()
    cold_starts: list[str] = []

    def hear(message: Message) -> None:
        heard[message.topic.removeprefix("packtwin/v1/")] = fields = json.loads(message.payload)
        cold_starts.extend([message.topic] * (fields.get("kind") == "cold_start"))

    def host_of(group: str) -> str | None:
        status = heard.get(f"_nodes/node.{group}", {})
        return next((n for n in _ADDRESSES if str(status.get("pid")) in _ip("netns", "pids", prefix + n).split()), None)

    def send(rows: slice) -> None:
        for first in range(len(log))[rows][::10]:
            for group in _GROUPS:
                bus.publish(f"packtwin/v1/{group}/van/telemetry", encode_telemetry(log.samples()[first : first + 10]))

    def have_answered(count: int) -> bool:
        return all(heard.get(f"{group}/van/soc", {}).get("samples") == count for group in _GROUPS)

    with Bus(BusSettings(_BROKER, *_LOGIN)) as bus:
        for topic in ("_nodes/+", "+/van/soc", "+/van/event"):
            bus.subscribe(f"packtwin/v1/{topic}", hear)
        _await("a node on each host", lambda: {host_of(group) for group in _GROUPS} == set(_ADDRESSES))
        moved = next(group for group in _GROUPS if host_of(group) == "worker")
        send(slice(1000))
        _await("the first answers", lambda: have_answered(1000))
        _ip("-n", f"{prefix}worker", "link", "set", "wire", "down")
        cut_at = time.monotonic()
        send(slice(1000, 2000))
        time.sleep(5.0)
        _kill_all_on(f"{prefix}worker")
        send(slice(2000, None))
        _await(f"{moved} to go on", lambda: have_answered(len(log)))
    stayed, went = (heard[f"{group}/van/soc"] for group in sorted(_GROUPS, key=lambda group: group == moved))
    apart = abs(stayed["soc"] - went["soc"])
    print(f"{moved} had caught up on the {host_of(moved)} {time.monotonic() - cut_at:.0f} s after the cut.")
    print(f"Its SoC is {100 * apart:.2f} points from that of the undisturbed group, on the same {len(log):,} samples.")
    if len(cold_starts) != len(_GROUPS) or abs(stayed["net_charge_ah"] - went["net_charge_ah"]) > 1e-6 or apart > 0.005:
        sys.exit("It did not go on from its checkpoint.")


def _await(what: str, condition: Callable[[], bool]) -> None:
    print(f"Waiting for {what}.", flush=True)
    give_up_at = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > give_up_at:
            sys.exit(f"Gave up on {what}.")
        time.sleep(0.5)


if __name__ == "__main__":
    main()
