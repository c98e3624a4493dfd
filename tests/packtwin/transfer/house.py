"""A worn battery whose owner has a month of logs from before packtwin ran."""

import functools
import math
from dataclasses import replace

import numpy as np

from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.tables import KEPT
from tests.estimator.node.drives import send
from tests.estimator.owners import DAY_S, STEP_S, Cell, cycles, joined, later, run
from twin.logs.writing import write_table

HEALTH, KEY = 0.75, ("default", "house")
INFO = {"model": "lfp", "series": 1, "capacity_ah": 100}
PAST_S, LIVE_S = 1_704_067_200.0, 1_709_251_200.0  # 1 January and 1 March 2024
_CELL = Cell("lfp", HEALTH)


@functools.cache
def past(days=30, cell=_CELL):
    """From full to empty and back, all the time."""
    first = run(cell, 1.0, cycles(cell, 1, 0.03))
    count = math.ceil(days * DAY_S / first.time_s[-1])
    log = joined(*(later(first, PAST_S + number * first.time_s[-1]) for number in range(count)))
    return log[: int(days * DAY_S / STEP_S)]


@functools.cache
def live():
    """Never near empty, so its capacity cannot be told."""
    return later(run(_CELL, 0.8, cycles(_CELL, 3, 0.6), seed=1), LIVE_S)


def write(path, log, form="%Y-%m-%d %H:%M:%S"):
    dates = [f"{date:{form}}" for date in log.time_s.astype("datetime64[s]").tolist()]
    write_table(path, {"Date": dates, "Current (A)": log.current_a, "Voltage (V)": log.voltage_v})
    return path


def write_config(folder, broker=None, name="house"):
    named = f'broker = "{broker.url}"\n' if broker else ""
    battery = f'[[battery]]\nid = "{name}"\nmodel = "lfp"\nseries = 1\ncapacity_ah = 100\n'
    (folder / "packtwin.toml").write_text(f'{named}state_dir = "state"\n[dashboard]\n{battery}')


def tell(broker, answers, rows, log=None):
    """Send these rows of the live stream, and give the last answer."""
    part = (log or live())[rows]
    send(broker, replace(part, temperature_c=None).samples(), "house", batch=20)
    return answers.first(lambda got: got.json["time_s"] == part.time_s[-1] and got.json["status"] != "stale").json


def history(folder):
    """The summaries at each length of slot."""
    with Archive(folder, print) as archive:
        return {slot_s: archive.summaries(KEY, slot_s, -np.inf, np.inf) for slot_s in KEPT}


def counted(folder):
    """The estimates in the history, which must be the same at both of the coarse lengths."""
    [count] = {int(rows["estimates"].sum()) for slot_s, rows in history(folder).items() if slot_s > STEP_S}
    return count
