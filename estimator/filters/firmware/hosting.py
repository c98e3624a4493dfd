"""The firmware's C as a library on this machine. It is compiled once for each variant, and kept in the cache."""

import contextlib
import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.filters.firmware.parameters import MOST_PARTICLES, NUMBERS, TABLES, Parameters, Singles, Variant
from estimator.filters.firmware.sources import filter_sources, part
from estimator.filters.firmware.tuning import Tuning
from twin.errors import PacktwinError
from twin.kernels.cache import Entry

# Without fused multiply-adds, each operation rounds as it does on the targets.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-fPIC", "-shared")
_PATIENCE_S = 120
_C_TYPES: dict[str, Any] = {"float": ctypes.c_float, "int": ctypes.c_int, "unsigned": ctypes.c_uint}


class Result(IntEnum):
    """The columns that c/host.c writes."""

    SOC = 0
    SOC_LOW = 1
    SOC_HIGH = 2
    REGIME = 3
    CAPACITY = 4
    CAPACITY_SD = 5
    RESISTANCE = 6
    OFFSET = 7
    RESIDUAL_V = 8
    NOISE_V = 9
    OUTSIDE = 10


class _Struct(ctypes.Structure):
    _fields_ = (
        *((name, _C_TYPES[kind]) for name, (kind, _) in NUMBERS.items()),
        *((name, ctypes.c_void_p) for name in TABLES),
        *((f"tuning_{name}", ctypes.c_float) for name in Tuning._fields),
    )


class Gauge:
    """One `packtwin_state`, and the model that goes with it. Raises PacktwinError if the C cannot be compiled."""

    def __init__(self, variant: Variant, parameters: Parameters, seed: int = 0) -> None:
        self._variant = variant
        self._state = np.zeros(_library(variant).host_state_bytes() // 4, np.uint32)
        self.use(parameters)
        self._call("packtwin_init")
        self._call("host_seed", ctypes.c_uint(seed % 2**32))

    def use(self, parameters: Parameters) -> None:
        """Go on with other parameters of the same model."""
        if hasattr(self, "parameters"):
            self._call("host_thin", int(parameters.numbers["particles"]))
        self.parameters = parameters
        vars(self).pop("_struct", None)

    def run(self, samples: Singles) -> Singles:
        """A row of `Result` for each row of the arguments of `packtwin_step`."""
        samples, results = np.ascontiguousarray(samples, np.float32), np.empty((len(samples), len(Result)), np.float32)
        self._call("host_run", samples.ctypes, results.ctypes, ctypes.c_long(len(samples)))
        return results

    def set_soc(self, soc: float, deviation: float) -> None:
        """`packtwin_set_soc`. Both are from 0 to 1."""
        self._call("packtwin_set_soc", ctypes.c_float(soc), ctypes.c_float(deviation))

    def save(self) -> NDArray[np.uint8]:
        """The bytes of `packtwin_save`."""
        saved = np.empty(self._state.nbytes + 16, np.uint8)
        return saved[: self._call("packtwin_save", saved.ctypes, len(saved))]

    def restore(self, saved: NDArray[np.uint8]) -> bool:
        """Whether `packtwin_restore` took these bytes."""
        saved = np.ascontiguousarray(saved)
        return bool(self._call("packtwin_restore", saved.ctypes, saved.nbytes))

    def __getstate__(self) -> dict[str, object]:
        """A copy makes a struct of its own, as that holds addresses."""
        return {name: value for name, value in vars(self).items() if name != "_struct"}

    @functools.cached_property
    def _struct(self) -> _Struct:
        numbers, tables, tuning = self.parameters
        addresses = (tables[name].ctypes.data if name in tables else None for name in TABLES)
        return _Struct(*(numbers[name] for name in NUMBERS), *addresses, *tuning)

    def _call(self, function: str, *arguments: object) -> int:
        library = _library(self._variant)
        library.host_choose(ctypes.byref(self._struct))  # for this thread
        return int(getattr(library, function)(self._state.ctypes, *arguments))


def find_compiler() -> list[str]:
    """The command of this machine's C compiler. Raises PacktwinError if it has none."""
    named: list[str] = []
    with contextlib.suppress(ValueError):
        named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"$CC names {named[0]}, which was not found" if named else "there is no cc, gcc or clang on the path"
    raise PacktwinError(
        f"the firmware filter needs a C compiler, and {missing}. Install one, or name it in $CC. "
        "The other filters and `packtwin export` need none."
    )


@functools.cache
def _library(variant: Variant) -> ctypes.CDLL:
    compiler, texts = find_compiler(), filter_sources(variant, MOST_PARTICLES) | {"host.c": part("host.c")}
    entry = Entry(f"firmware-{variant}", repr((compiler, _FLAGS, platform.platform(), texts)))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = Path(folder, "firmware.so")
        if content := entry.read():
            library.write_bytes(content)
        else:
            for name, text in texts.items():
                Path(folder, name).write_text(text)
            _compile([*compiler, *_FLAGS, str(Path(folder, "host.c")), "-o", str(library), "-lm"], library)
            entry.write(library.read_bytes())
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise PacktwinError(
                f"the compiled firmware cannot be loaded: {error}. $CC must compile for this machine, and programs "
                "must be allowed to run from $TMPDIR."
            ) from error


def _compile(command: list[str], library: Path) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_PATIENCE_S)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise PacktwinError(f"the C compiler {command[0]} could not be run: {error}.") from error
    if done.returncode or not library.exists():
        said = done.stderr.strip()[-500:] or "it gave no reason"
        raise PacktwinError(f"the C compiler {command[0]} failed on the firmware: {said}. Name another in $CC.")
