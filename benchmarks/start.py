"""How long a user waits: for `--help`, and for a first estimate with and without compiled code in the cache."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from benchmarks.row import Row, best_seconds

_PACKTWIN = (sys.executable, "-m", "packtwin")
_HELP_S, _FIRST_ESTIMATE_S, _COMPILING_S = 0.5, 5.0, 60.0


def rows() -> list[Row]:
    """Each wait beside that of a Python which only imports what the job cannot do without."""
    help_s = _seconds(*_PACKTWIN, "--help")
    click_s = _seconds(sys.executable, "-c", "import click")
    _first_estimate_s()  # this one may compile
    first_s = max(_first_estimate_s() for _ in range(3))
    numba_s = _seconds(sys.executable, "-c", "import numba")
    return [
        _row("`packtwin --help`", help_s, "importing click", click_s, _HELP_S),
        _row("demo, first estimate on its page, slowest of 3", first_s, "importing numba", numba_s, _FIRST_ESTIMATE_S),
        *_compiling(),
    ]


def _compiling() -> list[Row]:
    """The first run on a machine, beside the second."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [*_PACKTWIN, "simulate", "--preset", "cell", "--duration", "900", "--out-dir", folder],
            check=True,
            capture_output=True,
        )
        estimate_s = [_estimate_s(Path(folder), str(Path(folder, "estimate"))) for _ in range(2)]
        demo_s = [_first_estimate_s(NUMBA_CACHE_DIR=str(Path(folder, "demo"))) for _ in range(2)]
    return [
        _row(f"{what}, with an empty compile cache", first_s, "the second run", second_s, _COMPILING_S)
        for what, (first_s, second_s) in (("`estimate` of 900 samples", estimate_s), ("demo, first estimate", demo_s))
    ]


def _estimate_s(logs: Path, cache: str) -> float:
    command = [*_PACKTWIN, "estimate", str(logs / "cell-1.csv"), "--model", "panasonic-18650pf", "--out-dir"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run([*command, folder], check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        return time.perf_counter() - began


def _row(what: str, ours_s: float, peer: str, peer_s: float, target_s: float) -> Row:
    ours = f"{ours_s:.2f} s"
    return Row(what, ours, f"{peer}: {peer_s:.2f} s", ours, f"under {target_s:g} s", ours_s < target_s)


def _seconds(*command: str) -> float:
    return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats=3)


def _first_estimate_s(**variables: str) -> float:
    """From starting `packtwin demo` until its dashboard has a state of charge."""
    began = time.perf_counter()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(
        [*_PACKTWIN, "demo"], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=os.environ | variables
    ) as demo:
        try:
            address = next(found[0] for line in demo.stderr or () if (found := re.search(r"http://\S+", line)))
            while True:
                with direct.open(f"{address}_page/fleet") as response:
                    if any(battery["soc"] is not None for battery in json.load(response)["batteries"]):
                        return time.perf_counter() - began
                time.sleep(0.05)
        finally:
            demo.terminate()
