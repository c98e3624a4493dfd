"""How this folder was written, with the code of commit 749d341: `python write.py FOLDER`. No other runs it.

`state.sqlite` is a node's state file, and `after.json` has each battery's next samples and the answers that they got.
"""

import json
import math
import sys
from collections import deque
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from estimator.node.refits import OwnThread

import packtwin
from estimator.node.battery import NodeParts, ServedBattery
from estimator.node.governor import Governor
from estimator.node.inbox import Job
from estimator.node.library import Library
from estimator.node.outlet import Outlet
from estimator.node.settings import NodeSettings
from estimator.node.statistics import Metrics
from estimator.node.store import Store
from twin.bus.connection import Message
from twin.bus.messages import Info, decode_frame, decode_map, encode_telemetry
from twin.bus.topics import Address

NMC, LFP = {"model": "nmc", "capacity_ah": 3.3, "series": 1}, {"model": "lfp", "capacity_ah": 2.15, "series": 1}
FITTED = {"model": "panasonic-18650pf"}
PERIOD_S, AFTER = 20, 30
# The info, the lowest SoC of each cycle, the hours, and the factor on the current in the last six of them.
BATTERIES = {
    "nmc-new": (NMC, 0.3, 0.2, 1),
    "nmc-full": (NMC, 0.3, 8, 1),
    "nmc-fixed": (NMC | {"learn": False}, 0.3, 8, 1),
    "lfp-new": (LFP, 0.3, 0.2, 1),
    "lfp-ends": (LFP, 0.0, 12, 1),
    "lfp-fixed": (LFP | {"learn": False}, 0.0, 12, 1),
    "fitted-new": (FITTED, 0.3, 0.02, 1),
    "fitted": (FITTED, 0.3, 8, 1),
    "pack": (NMC | {"series": 4}, 0.3, 4, 1),
    "reversed": (NMC, 0.0, 16, -1),
    "dead": (NMC, 0.0, 16, 0),
    "misrated": (LFP | {"capacity_ah": 5.0}, 0.0, 12, 1),
    "shelved": (NMC, 0.0, 8, 1),
}


def _short(number):
    return round(float(number), 4)


def life(info, lowest, hours):
    gentle = {"current_a": -1.0} if info["model"] == "lfp" else {}
    routine = [
        {"do": "drive", "until_soc": 0.5},
        {"do": "charge", "c_rate": 0.5},
        {"do": "park", "duration_s": 1200},
        {"do": "drive", "until_soc": max(lowest, 0.15)} | gentle,
        *([] if lowest else [{"do": "drive", "current_a": -0.4, "until_soc": 0.0}]),
        {"do": "park", "duration_s": 1200},
        {"do": "charge", "c_rate": 0.5},
    ]
    scenario = {
        "preset": "cell",
        "battery": {"initial_soc": 0.8, "series": info.get("series", 1)},
        "sensors": {"cell_voltages": info.get("series", 1) > 1},
        "sampling": {"period_s": PERIOD_S, "parked_period_s": PERIOD_S},
        "routine": routine,
    }
    model = "a123-lfp" if info["model"] == "lfp" else "panasonic-18650pf"
    return packtwin.simulate(scenario, duration_s=hours * 3600 + AFTER * PERIOD_S, model=model)[0].log


def run(name, info, lowest, hours, factor, settings, store):
    log, kept, key = life(info, lowest, hours), {}, ("default", name)
    log = replace(log, current_a=log.current_a * np.where(log.time_s > (hours - 6) * 3600, factor, 1))

    def publish(topic, payload, retain, **_):
        if retain:
            kept[topic.rpartition("/")[2]] = payload

    outlet = Outlet(SimpleNamespace(unconfirmed=0, most_bytes=math.inf, publish=publish), lambda _: None)
    parts = NodeParts(settings, Library(settings, print), outlet, Governor(0.0, fixed_particles=True), Metrics(0), None)
    battery = ServedBattery(key, parts, 0)

    def describe(info):
        kept["info"] = json.dumps(info).encode()
        battery.describe(*Info.with_unknown_keys(kept["info"]), 0.0)

    def serve(samples):
        line = deque([Job(Address(*key, "telemetry"), Message("", encode_telemetry(samples), False, arrived=0.0))])
        while not battery.serve(line, line[0].frame or decode_frame(line[0].message.payload, math.nan), 0.0):
            pass
        if request := battery.take_request(0.0):
            battery.take_outcome(OwnThread().run_refit(request), 0.0)
        return json.loads(kept["soc"])

    describe(info)
    past, after = log.samples()[:-AFTER], log.samples()[-AFTER:]
    for first in range(0, len(past) - 1, 30):
        serve(past[:-1][first : first + 30])
    last = serve(past[-1:])
    if name == "shelved":
        describe(info | {"capacity_ah": 33.0})
    battery.flush_checkpoint()
    battery.flush_learning(0.0)
    for kind in ("info", "checkpoint", "learning", "shelf", "soc"):
        if kept.get(kind):
            store.put(key, kind, kept[kind])
    store.secure(key)
    curve = json.loads(kept["curve"])["ocv_v"] if kept.get("curve") else None
    describe(info)
    parts = [after[:1], after[1:]]
    return {
        "info": info,
        "last": last,
        "curve": curve,
        "telemetry": [json.loads(json.dumps(decode_map(encode_telemetry(part))), parse_float=_short) for part in parts],
        "answers": [serve(part) for part in parts],
        "true_soc": log.soc_ref[[-AFTER, -1]].tolist(),
    }


if __name__ == "__main__":
    folder, settings = Path(sys.argv[1]), NodeSettings(profile="600s")
    store = Store(folder, print)
    store.start()
    found = {name: run(name, *case, settings, store) for name, case in BATTERIES.items()}
    store.close()
    (folder / "after.json").write_text(json.dumps(found, separators=(",", ":")) + "\n")
