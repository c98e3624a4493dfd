"""A fleet onto the bus, in step with the wall clock."""

import math
import threading
import time

from simulator.fleet import Fleet
from simulator.plan import Plan
from simulator.recording import measured
from simulator.trace import CAPACITY, CELL_QUANTITIES, SOC, TIME, TRUE_CURRENT, SimulatedRows
from simulator.truth import CellTruth
from twin.bus.client import Bus
from twin.bus.messages import Info, encode_json, encode_telemetry, longest_batch
from twin.bus.topics import topic
from twin.errors import PacktwinError
from twin.models.model_file import BUNDLED_FAMILIES
from twin.models.tailoring import Nameplate, family_of, tailor
from twin.progress import Progress, silent


def publish(
    fleet: Fleet,
    bus: Bus,
    group: str,
    speed: float,
    stop: threading.Event,
    progress: Progress = silent,
    *,
    family_only: bool = False,
) -> list[int]:
    """Send `speed` simulated seconds each second, until the run ends or `stop` is set.

    Returns each vehicle's count of samples sent, without repeats.
    """
    plan = fleet.plan
    info = (_family_info(plan) if family_only else _exact_info(plan)).encode()
    topics = [(topic(group, name, "telemetry"), topic(group, name, "truth")) for name in plan.names]
    for name in plan.names:
        bus.announce(topic(group, name, "info"), info)
    sent = [0] * len(topics)
    began = math.nan

    def wait_until(time_s: float) -> bool:
        nonlocal began
        if math.isnan(began):  # compiling is over
            began = time.monotonic()
        fleet.report(progress, min(time_s, fleet.time_s))
        return not stop.wait(max(0.0, began + time_s / speed - time.monotonic()))

    for index, (_, trace, is_repeat) in fleet.messages(wait_until):
        samples = measured(trace, plan)
        if len(samples) > longest_batch(samples):
            raise PacktwinError(f"link.batch is too large: a message holds {longest_batch(samples)} such samples.")
        telemetry, truth = topics[index]
        starts_log = not sent[index]
        if not is_repeat:
            bus.publish(truth, _truth(trace, plan))
            sent[index] += len(samples)
        bus.publish(telemetry, encode_telemetry(samples, starts_log=starts_log))
    if stop.is_set():
        bus.finish()
    else:
        bus.flush()
    return sent


def _truth(trace: SimulatedRows, plan: Plan) -> bytes:
    time_s, soc, current_a, capacity_ah = trace.table[-1, [TIME, SOC, TRUE_CURRENT, CAPACITY]].tolist()
    fields = {"time_s": time_s, "soc": soc, "current_a": current_a, "capacity_ah": capacity_ah}
    if trace.of_cells.size:
        cells = CellTruth.of(time_s, trace.of_cells[-1].round(6), plan.model.series)
        fields["cells"] = {name: getattr(cells, name) for name in CELL_QUANTITIES}
    return encode_json(fields)


def _exact_info(plan: Plan) -> Info:
    model = plan.model
    # These really are the bundled model's cells, which a node would otherwise take for others of their family.
    learn = None if tailor(model, Nameplate()).replacement is None else False
    # A model from a file has no name that a node is sure to know, so the node's own model serves.
    return Info.checked(model=plan.model_name, learn=learn, series=model.series, capacity_ah=model.capacity_ah)


def _family_info(plan: Plan) -> Info:
    """What an owner reads off the label. The number in series is left to the cell voltages, if there are any."""
    model = plan.model
    family = family_of(model) or BUNDLED_FAMILIES.get(plan.model_name or "")
    if family is None:
        raise PacktwinError("--family-only: this model file names no family. Use a bundled model, or leave it out.")
    series = None if plan.logs_stages else model.series
    return Info.checked(model=family, series=series, capacity_ah=float(f"{model.capacity_ah:.2g}"))
