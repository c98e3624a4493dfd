import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from packtwin.cli import main
from packtwin.dashboard.running import run_dashboard
from packtwin.transfer.site import LiveSite
from tests.brokers import PATIENCE_S, wait_until
from twin.bus.orders import TO_DASHBOARD


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """`cli(*arguments)` runs a command in the test's folder, and gives its result if it ends with this `status`."""
    monkeypatch.chdir(tmp_path)

    def run(command, *arguments, status=0):
        patience = ("--wait-s", PATIENCE_S) * (command in ("import", "backup", "restore"))
        result = CliRunner().invoke(main, [command, *map(str, (*patience, *arguments))], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def no_dashboard(monkeypatch):
    """The wait for one that is not there is cut short, and that for the node is not."""
    exchange = LiveSite._exchange

    def impatient(site, channel, *order):
        site._wait_s = 0.05 if channel is TO_DASHBOARD else patience_s.setdefault(site, site._wait_s)
        return exchange(site, channel, *order)

    patience_s = {}
    monkeypatch.setattr(LiveSite, "_exchange", impatient)


@pytest.fixture
def dashboard():
    """`with dashboard(broker, folder)` keeps a history there."""

    @contextlib.contextmanager
    def run(broker, folder):
        stop, ready = threading.Event(), []
        with ThreadPoolExecutor(1) as thread:
            serving = thread.submit(
                run_dashboard, broker.settings, stop, print, port=0, state_dir=folder, ready=ready.append
            )
            try:
                wait_until(lambda: ready or serving.done())
                yield
            finally:
                stop.set()
                serving.result()

    return run
