"""What the commands say of an estimate."""

from typing import Any

from twin.logs.unix_time import in_words


def health(estimate: dict[str, Any]) -> str:
    """The state of health, with how well it is known."""
    interval = f"{estimate['soh_low']:.0%} to {estimate['soh_high']:.0%}"
    if estimate["soh_source"] == "rated":
        return f"not measured yet (likely {interval})"
    return f"{'roughly ' * (estimate['soh_source'] == 'curve')}{estimate['soh']:.0%} ({interval})"


def state(estimate: dict[str, Any]) -> str:
    """When it was, and what it said."""
    when = "" if estimate["time_s"] is None else f" at {in_words(estimate['time_s'])}"
    return f"{estimate['soc']:.0%} charged{when}, with its health {health(estimate)}"
