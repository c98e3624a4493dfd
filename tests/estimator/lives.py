"""A simulated cell that its estimator knows only by its family, used for long enough to be learned."""

import functools

import packtwin

FAMILY = {"model": "nmc", "capacity_ah": 3.0, "series": 1}


@functools.cache
def life(hours=12):
    """Drives, rests and full charges, sampled every 10 s."""
    routine = [
        {"do": "charge", "c_rate": 0.7},
        {"do": "drive", "until_soc": 0.55},
        {"do": "park", "duration_s": 900},
        {"do": "drive", "until_soc": 0.2},
    ]
    scenario = {"preset": "cell", "battery": {"initial_soc": 0.8}, "sampling": {"period_s": 10}, "routine": routine}
    return packtwin.simulate(scenario, duration_s=hours * 3600)[0].log
