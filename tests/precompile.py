"""Compiles the kernels before the first test, so that no test's patience is spent on the compiler.

Each worker begins at another job, and loads from the cache what the others have compiled.
"""

import os

import pytest

import packtwin


def _node():
    from estimator.node.models.library import Library
    from estimator.node.settings import NodeSettings

    Library(NodeSettings(), print).warm_up()


def _filters():
    from estimator.filters.catalogue import NAMES
    from estimator.pipeline import warm_up

    for name in reversed(NAMES):
        if name != "firmware":  # it has no kernels, and needs a C compiler
            warm_up(packtwin.load_model("panasonic-18650pf"), name)


def _fits():
    logs = [packtwin.simulate("cell", duration_s=200)[0].log]
    packtwin.fit(logs, capacity_ah=3.0)
    packtwin.fit(logs, capacity_ah=3.0, kind="linear", method="mcem")


def _forecast():
    packtwin.Estimator("panasonic-18650pf").forecast(1, -1)


def _simulator():
    packtwin.simulate("module", duration_s=1)


_JOBS = (_node, _filters, _fits, _forecast, _simulator)


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    """Tests that wait for no other process compile only what they use, when they use it."""
    if not session.config.option.collectonly and any(map(_starts_processes, session.items)):
        first = 2 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % len(_JOBS)
        for job in _JOBS[first:] + _JOBS[:first]:
            job()


def _starts_processes(test):
    if test.path.parent.name == "bus":  # its processes are brokers
        return False
    return {"cleanup", "packtwin"} & set(test.fixturenames) or hasattr(test.module, "Process")
