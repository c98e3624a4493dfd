"""The worker's process: it reads copies of estimators with their questions, and writes the answers."""

import contextlib
import os
import pickle
import sys
from typing import Any

import numpy as np

from estimator.forecast.asking import MAX_AFTER_S, Future
from estimator.forecast.situation import Situation
from estimator.future_load import FutureLoad, steady_load
from twin.bus.messages import encode_json
from twin.bus.questions import Ask
from twin.errors import PacktwinError
from twin.models.model import Model

MOST_CAPACITIES = 100
"""That a question's load may move. The work grows with the charge, as well as with the number of times."""
_LIMITS_S = 10.0
_DECIMALS = 5
_NICENESS = 5  # a quarter of a core that the node wants too


def answer(situation: Situation, ask: Ask) -> dict[str, Any]:
    """The fields of an `answer`. Raises PacktwinError for a question that does not suit this battery."""
    load, future = _load_of(situation, ask), Future(situation)
    _check_work(load, situation.draws[0].model)
    forecast = future.forecast(*load, ask.temperature_c, ask.min_v, ask.max_v, ask.reserve_soc)
    limits = future.power_limits(ask.limits_s or _LIMITS_S, ask.min_v, ask.max_v)
    steady = {name: value for name, value in load._asdict().items() if isinstance(value, float)}
    bands = {name: column.round(_DECIMALS) for name, column in forecast.columns().items() if name != "after_s"}
    powers = {"discharge_limit_w": limits.discharge_w, "charge_limit_w": limits.charge_w}
    return {"summary": str(forecast)} | steady | powers | vars(forecast) | bands


def _load_of(situation: Situation, ask: Ask) -> FutureLoad:
    if (ask.duration_s or 0.0) > MAX_AFTER_S:
        raise PacktwinError(f"duration_s must be at most {MAX_AFTER_S:.0f}, which is a year.")
    current_a, power_w = ask.current_a, ask.power_w
    if isinstance(current_a, list) or isinstance(power_w, list):
        demands = (None if demand is None else np.array(demand) for demand in (current_a, power_w))
        return FutureLoad(np.array(ask.after_s, ndmin=1), *demands)
    load = steady_load(situation, current_a, power_w, ask.duration_s)
    return load if ask.after_s is None else load._replace(after_s=np.array(ask.after_s, ndmin=1))


def _check_work(load: FutureLoad, model: Model) -> None:
    volts = 1.0 if load.power_w is None else model.series * sum(model.voltage_range_v) / 2
    demand = np.abs(np.asarray(load.current_a if load.power_w is None else load.power_w))
    with np.errstate(all="ignore"):  # the forecast refuses what is not finite
        capacities = (demand * np.diff(load.after_s, prepend=0)).sum() / volts / 3600 / model.capacity_ah
    if capacities > MOST_CAPACITIES:
        raise PacktwinError(
            f"this load moves {capacities:.4g} times the battery's capacity, and the limit is {MOST_CAPACITIES}. "
            "Ask about a shorter time."
        )


def _reply(job: bytes, question: bytes, about: dict[str, Any]) -> bytes:
    try:
        return encode_json(about | answer(pickle.loads(job).situation(), Ask.decode(question)))
    except PacktwinError as error:
        cause = str(error)
    except Exception as error:  # a fault of ours must not cost the next question a new process
        cause = f"packtwin failed on this question: {type(error).__name__}: {str(error)[:200]}"
    return encode_json({"id": about["id"], "error": cause})


def _serve() -> None:
    if sys.platform != "win32":
        os.nice(_NICENESS)
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):  # the node has gone
        replies = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # so that nothing that is printed passes for a reply
        while True:
            pickle.dump(_reply(*pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
