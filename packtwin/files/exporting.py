"""`export`: a model as C files for a BMS's own processor."""

import os
from dataclasses import dataclass
from pathlib import Path

from estimator.filters.firmware.budget import plan, seconds_of
from estimator.filters.firmware.parameters import parameters_of
from estimator.filters.firmware.sources import sources
from estimator.filters.firmware.targets import DEFAULT_TARGET
from twin.arguments import as_path
from twin.errors import PacktwinError
from twin.models.model_file import ModelSource, as_model
from twin.models.tailoring import Nameplate, tailor


@dataclass(frozen=True)
class Export:
    """What `export` wrote, and what that costs on the target.

    Attributes:
        files: The paths of the header and of the two C files.
        target: The processor.
        clock_mhz: Its clock in MHz.
        budget_s: The longest that a call of `packtwin_step` may take, in seconds.
        particles: The number of particles.
        calls_per_correction: The most calls over which a usual correction is spread.
        flash_bytes: The code and the model, with what they take from the compiler's libraries.
        state_bytes: The RAM for each battery.
        stack_bytes: The deepest stack of a step.
        worst_instructions: In the longest call, with a margin of 10 %.
        mean_instructions: In the mean call of a drive at 1 Hz.
        worst_s: The longest call in seconds, at two cycles for each instruction.
        mean_s: The mean call in seconds, likewise.
    """

    files: tuple[Path, ...]
    target: str
    clock_mhz: float
    budget_s: float
    particles: int
    calls_per_correction: int
    flash_bytes: int
    state_bytes: int
    stack_bytes: int
    worst_instructions: int
    mean_instructions: int
    worst_s: float
    mean_s: float


def export(
    model: ModelSource,
    out_dir: str | os.PathLike[str],
    *,
    target: str = DEFAULT_TARGET,
    budget_s: float | None = None,
    clock_mhz: float | None = None,
    particles: int | None = None,
    series: int | None = None,
    capacity_ah: float | None = None,
    full_v: float | None = None,
    empty_v: float | None = None,
) -> Export:
    """Write a filter and its model as C99, as `packtwin export` does. It needs no compiler.

    Raises PacktwinError, and writes nothing, for a budget that cannot be met or a family without its size.

    Args:
        model: A family, a bundled model's name, a model or the path of its file.
        out_dir: The folder for packtwin.h, packtwin.c and packtwin_model.c, which are replaced if they are there.
        target: "cortex-m4f", "cortex-m0" or "cortex-r5f".
        budget_s: The longest that a call of `packtwin_step` may take, in seconds. By default it is the target's.
        clock_mhz: The processor's clock in MHz. By default it is the target's.
        particles: The number of particles, from 3 to 12. By default it is the most that fit the budget and 4 kB.
        series: The number of cells in series. A family needs it.
        capacity_ah: The whole battery's rated capacity in Ah. A family needs it.
        full_v: The whole battery's voltage at 100 %, in V. The family `other` needs it.
        empty_v: The whole battery's voltage at 0 %, in V. The family `other` needs it.
    """
    folder = as_path(out_dir)
    tailored = tailor(as_model(model), Nameplate(series, capacity_ah, full_v, empty_v), "firmware")
    if tailored.lacks_series:
        raise PacktwinError("a family must be told the number of cells in series. Give --series (series in Python).")
    chosen = plan(tailored.model, target, budget_s, clock_mhz, particles)
    parameters = parameters_of(tailored.model, chosen.particles, chosen.jobs_per_call)
    return Export(
        _write(folder, sources(tailored.model, parameters)),
        chosen.target,
        chosen.clock_mhz,
        chosen.budget_s,
        chosen.particles,
        chosen.calls_per_correction,
        chosen.code_bytes + parameters.table_bytes,
        chosen.state_bytes,
        chosen.stack_bytes,
        chosen.worst_instructions,
        chosen.mean_instructions,
        seconds_of(chosen.worst_instructions, chosen.clock_mhz),
        seconds_of(chosen.mean_instructions, chosen.clock_mhz),
    )


def _write(folder: Path, texts: dict[str, str]) -> tuple[Path, ...]:
    """The files belong together, so none is replaced until all have been written."""
    drafts = {folder / name: folder / f".{name}.{os.getpid()}" for name in texts}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for path, draft in drafts.items():
                draft.write_bytes(texts[path.name].encode("ascii"))
            for path, draft in drafts.items():
                draft.replace(path)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise PacktwinError(f"{folder}: cannot write the export: {error.strerror}.") from error
    return tuple(drafts)
