"""Batteries whose past is written down, so that each figure has a closed form."""

import numpy as np

from packtwin.health.assessment import assess
from packtwin.health.evidence import MEANS, Evidence, Past

DAY_S, RATED_AH = 86_400, 100.0


def past(time_s, **columns):
    """Slots that follow on each other. A capacity is within 5 Ah, unless its bounds are given."""
    time_s = np.asarray(time_s, float)
    usual = {"logged_s": time_s[1] - time_s[0], "has_gap": False, "is_coarse": False, "is_measured": True}
    usual |= dict.fromkeys(MEANS, np.nan)
    if "capacity_ah" in columns:
        usual |= {"capacity_low_ah": columns["capacity_ah"] - 5.0, "capacity_high_ah": columns["capacity_ah"] + 5.0}
    return Past(time_s, **{name: np.broadcast_to(each, time_s.shape) for name, each in (usual | columns).items()})


def answer(soh=0.9, source="ends", reach=0.05):
    """The fields of a `soc` message that tell the health."""
    bounds = {"capacity_low_ah": (soh - reach) * RATED_AH, "capacity_high_ah": (soh + reach) * RATED_AH}
    return {"soh": soh, "capacity_ah": soh * RATED_AH, "soh_source": source, "status": "ok"} | bounds


def battery(name="van", soh=0.9, source="ends", history=None, **evidence):
    history = history or past(np.arange(0, 5 * DAY_S, 900), capacity_ah=soh * RATED_AH, is_measured=source != "rated")
    return assess(Evidence(name, None, answer(soh, source), history, **evidence))
