"""`packtwin report` on 100 batteries with a month each, beside the same on 10: from logs, and from a state folder."""

import tempfile
from pathlib import Path

import packtwin
from benchmarks.history import fill_history
from benchmarks.processes import Cost, process_cost
from benchmarks.row import Row

_DAYS, _FEW, _MANY = 30, 10, 100
_HOUSE = ("--model", "lfp", "--series", 16, "--capacity-ah", 280)


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        logs = _write_logs(folder)
        _reporting(folder, logs[0], *_HOUSE)  # compiles
        from_logs = [_reporting(folder, *logs[:count], *_HOUSE) for count in (_FEW, _MANY)]
        estimating = process_cost(
            "-m", "packtwin", "estimate", *logs[:_FEW], *_HOUSE, "--out-dir", folder / "out", repeats=1
        )
        from_state = []
        for number in range(1, _MANY + 1):
            fill_history(folder / "state", days=_DAYS, name=f"house-{number}")
            if number in (_FEW, _MANY):
                from_state.append(_reporting(folder, "--state-dir", folder / "state"))
    return [
        Row(f"`report` on {_MANY} logs of a month at 10 s", str(from_logs[1]), f"on {_FEW}: {from_logs[0]}"),
        Row(f"on {_FEW} of them", str(from_logs[0]), f"`estimate`: {estimating}"),
        Row(f"on a state folder of {_MANY} with a month", str(from_state[1]), f"of {_FEW}: {from_state[0]}"),
    ]


def _write_logs(folder: Path) -> list[Path]:
    """Five houses, each under many names. Nothing is shared between a report's batteries, so the work is the same."""
    logs = [folder / f"house-{number}.csv" for number in range(_MANY)]
    scenario = {"preset": "house", "sampling": {"period_s": 10, "parked_period_s": 10}}
    for seed, path in enumerate(logs[:5]):
        log = packtwin.simulate(scenario, duration_s=_DAYS * 86_400, seed=seed)[0].log
        assert len(log) >= _DAYS * 8640
        packtwin.write_log(path, log)
    for number in range(5, _MANY):
        logs[number].hardlink_to(logs[number % 5])
    return logs


def _reporting(folder: Path, *arguments: object) -> Cost:
    outputs = [word for ending in ("html", "json", "csv") for word in ("--out", folder / f"report.{ending}")]
    return process_cost("-m", "packtwin", "report", *arguments, *outputs, repeats=1)
