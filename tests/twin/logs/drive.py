"""A small made-up drive, to be written in many forms and read back as the same numbers."""

import numpy as np

TIME_S = np.arange(40) * 30.0
CURRENT_A = np.tile([0.0, -2.5, -2.5, -1.25, 0.0, 1.5, 1.5, 0.0], 5)
VOLTAGE_V = np.round(3.9 + 0.04 * CURRENT_A - TIME_S / 30_000, 4)
TEMPERATURE_C = 20 + np.arange(40) / 8


def export(header, row):
    """The header, then `row(time_s, current_a, voltage_v, temperature_c)` for each sample."""
    samples = np.column_stack([TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C]).tolist()
    return "\n".join([header, *(row(*sample) for sample in samples)]).lstrip("\n") + "\n"


def clock(seconds):
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:02.0f}"


def mode(current_a, discharge, rest, charge):
    return discharge if current_a < 0 else charge if current_a > 0 else rest


def assert_is_the_drive(log, temperature=True):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME_S, atol=1e-3)
    np.testing.assert_allclose(log.current_a, CURRENT_A, atol=1e-9)
    np.testing.assert_allclose(log.voltage_v, VOLTAGE_V, atol=1e-9)
    if temperature:
        np.testing.assert_allclose(log.temperature_c, TEMPERATURE_C, atol=1e-6)


CLEAN = export("time_s,current_a,voltage_v,temperature_c", lambda t, i, v, c: f"{t},{i},{v},{c}")
