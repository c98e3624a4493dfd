"""A real headless Chromium, and a dashboard for it to visit."""

import os
import re
import shutil

import pytest
from selenium import webdriver

OFFLINE = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # so the page is shown to work offline
)


@pytest.fixture(scope="session")
def chromium(need, tmp_path_factory):
    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    need(program and driver, "needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*OFFLINE, f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium refuses to start as root with it
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.fixture
def start_dashboard(spawn):
    """`start_dashboard(broker, *flags)` gives the process, with the page's `address`."""

    def start(broker, *flags):
        process = spawn("dashboard", "--broker", broker.url, "--port", 0, *flags).wait_for("Dashboard: ")
        process.address = re.search(r"http://\S+", process.output)[0]
        return process

    return start
