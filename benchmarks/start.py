"""How long a user waits for a first estimate, with and without compiled code in the cache."""

import json
import re
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path

from benchmarks.row import Row
from benchmarks.traffic import MODEL
from benchmarks.versions import THIS, Version, versions

_ROUNDS = 2


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        simulate = ["simulate", "--preset", "cell", "--duration", "900", "--out-dir", folder]
        subprocess.run(THIS.command("packtwin", *simulate), env=THIS.environment(), check=True, capture_output=True)
        return [
            _row("`estimate`", lambda version, cache: _estimate_s(version, cache, Path(folder, "cell-1.csv"))),
            _row("`demo`", _demo_s),
        ]


def _row(what: str, seconds: Callable[[Version, str], float]) -> Row:
    """The better of each version's rounds, which take turns."""
    first_s, later_s = {version: [] for version in versions()}, []
    for version in _ROUNDS * versions():
        with tempfile.TemporaryDirectory() as cache:
            first_s[version].append(seconds(version, cache))
            if version == THIS:
                later_s.append(min(seconds(version, cache) for _ in range(2)))
    ours, *earlier = (f"{min(times):.1f} s" for times in first_s.values())
    return Row(f"{what}, the first time on a machine", ours, f"every later time: {min(later_s):.1f} s", *earlier)


def _estimate_s(version: Version, cache: str, log: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = version.command("packtwin", "estimate", str(log), "--model", MODEL, "--out-dir", folder)
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=version.environment(NUMBA_CACHE_DIR=cache))
        return time.perf_counter() - began


def _demo_s(version: Version, cache: str) -> float:
    """From starting `packtwin demo` until its dashboard has a state of charge."""
    began, environment = time.perf_counter(), version.environment(NUMBA_CACHE_DIR=cache)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(
        version.command("packtwin", "demo"),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    ) as demo:
        try:
            address = next(found[0] for line in demo.stderr or () if (found := re.search(r"http://\S+", line)))
            while True:
                with direct.open(f"{address}_page/fleet") as response:
                    if any(battery["soc"] is not None for battery in json.load(response)["batteries"]):
                        return time.perf_counter() - began
                time.sleep(0.1)
        finally:
            demo.terminate()
