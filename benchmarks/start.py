"""How long a user waits: for `--help`, and for the demo's first estimate once compiled code is cached."""

import json
import re
import subprocess
import sys
import time
import urllib.request

from benchmarks.row import Row, best_seconds

_PACKTWIN = (sys.executable, "-m", "packtwin")
_HELP_S, _FIRST_ESTIMATE_S = 0.5, 5.0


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
    ]


def _row(what: str, ours_s: float, peer: str, peer_s: float, target_s: float) -> Row:
    ours = f"{ours_s:.2f} s"
    return Row(what, ours, f"{peer}: {peer_s:.2f} s", ours, f"under {target_s:g} s", ours_s < target_s)


def _seconds(*command: str) -> float:
    return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats=3)


def _first_estimate_s() -> float:
    """From starting `packtwin demo` until its dashboard has a state of charge."""
    began = time.perf_counter()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen([*_PACKTWIN, "demo"], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as demo:
        try:
            address = next(found[0] for line in demo.stderr or () if (found := re.search(r"http://\S+", line)))
            while True:
                with direct.open(f"{address}_page/fleet") as response:
                    if any(battery["soc"] is not None for battery in json.load(response)["batteries"]):
                        return time.perf_counter() - began
                time.sleep(0.05)
        finally:
            demo.terminate()
