"""Build an export for a target, and run it under QEMU."""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats

HERE = Path(__file__).parent
TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
STRICT = (
    "-std=c99",
    "-O2",
    "-Wall",
    "-Wextra",
    "-Wdouble-promotion",
    "-pedantic",
    "-Wshadow",
    "-Wconversion",
    "-Werror",
)
_RESULT = {"soc": "f4", "soc_low": "f4", "soc_high": "f4", "capacity_ah": "f4"} | dict.fromkeys(
    ("status", "ticks", "stack_bytes", "state_bytes"), "u4"
)


class Board(NamedTuple):
    """How to compile for a core, and how to emulate it. Under `-icount shift=5`, an instruction takes 32 ns."""

    flags: str
    machine: str
    instructions_per_tick: float
    big_endian: bool = False


BOARDS = {
    "cortex-m4f": Board("-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16", "-M mps2-an386", 40 / 32),
    # This board's Cortex-M3 runs an M0's instructions as they are.
    "cortex-m0": Board("-mcpu=cortex-m0 -mthumb -mfloat-abi=soft", "-M mps2-an385", 40 / 32),
    "cortex-r5f": Board(
        "-mcpu=cortex-r5 -marm -mfloat-abi=hard -mfpu=vfpv3-d16", "-M integratorcp -cpu cortex-r5f", 1 / 32, True
    ),
}


class Run(NamedTuple):
    """What an image wrote."""

    results: np.ndarray
    """A record for each sample, with the fields of `packtwin_estimate` and the sizes of the stack and the state."""
    instructions: Floats
    saved: bytes


def is_installed() -> bool:
    """Whether this machine has the cross-compiler and the emulator."""
    return all(map(shutil.which, TOOLS))


class Image:
    """An export, compiled for a target in a folder. `filter` is a file to compile in the place of packtwin.c."""

    def __init__(self, folder: Path, sources: Mapping[str, str], target: str, filter: Path | None = None) -> None:
        self._folder, self._board = Path(tempfile.mkdtemp(dir=folder)), BOARDS[target]
        for name, text in sources.items():
            (self._folder / name).write_text(text)
        self._filter = str(filter or "packtwin.c")
        self._objects = [f"{Path(self._filter).stem}.o", "packtwin_model.o"]
        order = ["-mbig-endian", "-nostdlib"] if self._board.big_endian else ["-nostartfiles", "-lm"]
        self._gcc(*STRICT, "-c", self._filter, "packtwin_model.c", *order[: self._board.big_endian])
        self._gcc(
            "-O2",
            "-Wall",
            "-Werror",
            HERE / "main.c",
            *self._objects,
            "-T",
            HERE / "image.ld",
            "-o",
            "image.elf",
            *order,
        )

    def flash_bytes(self) -> int:
        """Of the filter, the model, and all that they take from the compiler's libraries."""
        if self._board.big_endian:  # those libraries are little-endian
            self._gcc(*STRICT, "-c", self._filter, "packtwin_model.c")
        self._gcc("-r", *self._objects, "-lm", "-lc", "-lgcc", "-o", "whole.o")
        text, data = self._run("arm-none-eabi-size", "whole.o").splitlines()[1].split()[:2]
        return int(text) + int(data)

    def run(self, drives: Sequence[Floats], start: bytes = b"") -> Run:
        """Each drive has a row of `packtwin_step`'s arguments for each sample. The first goes on from `start`."""
        order = ">" if self._board.big_endian else "<"
        rows = [np.column_stack([(np.arange(len(one)) == 0) * n, one]) for n, one in enumerate(drives)]
        np.vstack(rows).astype(f"{order}f4").tofile(self._folder / "samples.bin")
        (self._folder / "start.bin").write_bytes(start)
        quiet = "-nic none -display none -monitor none -serial none -audiodev none,id=none"
        self._run(
            *f"qemu-system-arm {self._board.machine} {quiet} -semihosting -icount shift=5 -kernel image.elf".split()
        )
        results = np.fromfile(self._folder / "results.bin", [(name, order + kind) for name, kind in _RESULT.items()])
        return Run(
            results, results["ticks"] * self._board.instructions_per_tick, (self._folder / "saved.bin").read_bytes()
        )

    def _gcc(self, *arguments: object) -> None:
        self._run("arm-none-eabi-gcc", *self._board.flags.split(), "-I.", *arguments)

    def _run(self, *command: object) -> str:
        done = subprocess.run([*map(str, command)], cwd=self._folder, capture_output=True, text=True, timeout=280)
        if done.returncode:
            raise RuntimeError(f"{command[0]} ended with status {done.returncode}: {done.stderr}")
        return done.stdout
