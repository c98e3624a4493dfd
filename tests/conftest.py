"""Fixtures that tests of every part use."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.brokers", "tests.browser", "tests.nodes", "tests.precompile"]

# The workers already fill the cores. There, BLAS's threads spin while they wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def need():
    """Skip a test that lacks something on this machine. In CI, where everything is installed, fail it."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("PACKTWIN_NO_SKIPS") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def data(need):
    """The folder of public battery measurements."""
    folder = Path(os.environ.get("PACKTWIN_DATA", Path(__file__).parents[2] / "shared" / "data"))
    need(folder.is_dir(), "needs the public battery data: set PACKTWIN_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def pybamm(need):
    """PyBaMM, with its telemetry off."""
    from packtwin.electrochemistry.library import load_pybamm

    need(importlib.util.find_spec("pybamm"), "needs the extra packtwin[pybamm]")
    return load_pybamm()


@pytest.fixture(scope="session")
def compiler(need):
    """The command of this machine's C compiler."""
    from estimator.filters.firmware.hosting import find_compiler

    need(any(map(shutil.which, ("cc", "gcc", "clang"))), "needs a C compiler")
    return find_compiler()


@pytest.fixture(scope="session")
def emulator(need):
    """For a test that builds an ARM image and runs it."""
    from benchmarks.firmware.emulating import is_installed

    need(is_installed(), "needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm")


@pytest.fixture(autouse=True)
def _firmware_needs_a_compiler(request):
    """Many tests run every filter, and have its name among their parameters."""
    if "firmware" in request.node.name:
        request.getfixturevalue("compiler")


@pytest.fixture(scope="session")
def packtwin():
    """Run a packtwin command to its end, as a real process."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "packtwin", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=280, **options)

    return run
