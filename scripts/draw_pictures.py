"""Redraw docs/pictures, or only those named: `python -m scripts.draw_pictures [three-jobs fleet ...]`.

The first two plots need the public data in $PACKTWIN_DATA. The screens are taken in Chromium, at the end of each guide.
"""

import contextlib
import functools
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from selenium import webdriver

import packtwin
from benchmarks.plain_bms import full_voltages, plain_bms
from benchmarks.unseen import batteries, with_defaults
from tests.browser import OFFLINE
from tests.pages import Reader

DOCS = Path(__file__).parents[1] / "docs"
PLOTTED = "plateau-lfp"  # packtwin's error on it is near the mean, and its licence (MIT) allows a derived plot
ASKED_AT_S = 20.2 * 3600
EXAMPLES = ("estimate_a_log", "fit_a_cell", "study_a_pack", "close_the_loop", "ask_a_forecast", "export_firmware")
ESTIMATE, BMS, REFERENCE = "#0d8577", "#c2571a", "#1c2423"

SCREENS = {
    # The guide, the address, the window in pixels, and the seconds for which the page is left to fill.
    "fleet": ("simulate-a-fleet", "http://127.0.0.1:8050/#group=default&name=van-2", (1200, 900), 2),
    "battery": ("connect-a-battery", "http://127.0.0.1:8080/#group=default&name=house", (1200, 1480), 130),
    "own-page": ("build-a-dashboard", "http://127.0.0.1:8000/", (480, 210), 30),
}


def three_jobs() -> bytes:
    """On one real log: packtwin beside a plain BMS, as the benchmarks run them, and the twin that it has learned."""
    folder = Path(os.environ["PACKTWIN_DATA"], "unseen")
    battery = next(battery for battery in batteries(folder) if battery.name == PLOTTED)
    log, found = battery.log, with_defaults(battery, battery.log)
    counted = plain_bms(log, battery.nameplate["capacity_ah"], full_voltages(folder)[PLOTTED])
    hours, now = (log.time_s - log.time_s[0]) / 3600, int(log.time_s.searchsorted(log.time_s[0] + ASKED_AT_S))
    estimator = packtwin.Estimator(battery.family, **battery.nameplate)
    estimator.feed(log[:now])

    figure = Figure(figsize=(11, 3.3), layout="constrained")
    simulate, estimate, foresee = panels = figure.subplots(1, 3, width_ratios=(3, 4, 3))
    later, after_s = log[now:], log.time_s[now:] - log.time_s[now - 1]
    pack, soon = estimator.to_pack(), after_s <= 180
    steps = zip(np.diff(after_s[soon], prepend=0), later.current_a[soon], strict=True)
    simulate.plot(after_s[soon], later.voltage_v[soon], color=REFERENCE, lw=0.8, label="measured")
    volts = [pack.step(dt_s, current_a=current_a).voltage_v for dt_s, current_a in steps]
    simulate.plot(after_s[soon], volts, color=ESTIMATE, lw=1.3, label="the twin, given only the current")
    simulate.set(xlabel=f"seconds after hour {ASKED_AT_S / 3600:g}", ylabel="voltage, V", ymargin=0.3)
    ahead = estimator.forecast(after_s, later.current_a)
    foresee.plot(after_s / 3600, 100 * later.soc_ref, color=REFERENCE, lw=0.8, label="what happened")
    band = 100 * ahead.soc_low, 100 * ahead.soc_high
    foresee.fill_between(after_s / 3600, *band, color=ESTIMATE, alpha=0.3, lw=0, label="forecast for that load, 90 %")
    foresee.set(
        xlabel=f"hours after hour {ASKED_AT_S / 3600:g}", ylabel="SoC, %", ylim=(-25, 105), yticks=range(0, 101, 25)
    )
    estimate.plot(hours, 100 * log.soc_ref, color=REFERENCE, lw=0.8, label="reference")
    estimate.plot(hours, 100 * found.soc, color=ESTIMATE, lw=1.5, label="packtwin, not told the start")
    estimate.fill_between(hours, 100 * found.soc_low, 100 * found.soc_high, color=ESTIMATE, alpha=0.18, lw=0)
    estimate.plot(hours, 100 * counted, color=BMS, lw=1.2, label="plain BMS, told the start")
    estimate.set(xlabel="hours", ylabel="SoC, %", ylim=(-25, 105), yticks=range(0, 101, 25))
    for axes, title in zip(panels, ("Simulate", "Estimate", "Foresee"), strict=True):
        axes.set_title(title, loc="left", fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize="small", loc="lower left")
    figure.savefig(picture := io.BytesIO(), dpi=110)
    return picture.getvalue()


def example(name: str) -> bytes:
    """The picture that an example saves."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, DOCS.parent / "examples" / f"{name}.py"], cwd=folder, check=True)
        return Path(folder, f"{name}.png").read_bytes()


@contextlib.contextmanager
def chromium(folder: Path, width: int, height: int) -> Iterator[webdriver.Chrome]:
    """A headless browser whose page has this size."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser")
    for flag in (*OFFLINE, "--hide-scrollbars", f"--user-data-dir={folder}", *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        yield browser


def screenshot(guide: str, address: str, size: tuple[int, int], wait_s: float) -> bytes:
    """What the reader of a guide sees at its end."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Reader(Path(folder)) as reader,
        chromium(Path(folder, "chromium"), *size) as browser,
    ):
        reader.follow(DOCS / "guides" / f"{guide}.md")
        browser.get(reader.local(address))
        time.sleep(wait_s)
        return browser.get_screenshot_as_png()


def charge() -> bytes:
    """The plot that the guide to a pack makes."""
    with tempfile.TemporaryDirectory() as folder, Reader(Path(folder)) as reader:
        shutil.copy(Path(os.environ["PACKTWIN_DATA"], "bpx", "nmc-pouch.json"), Path(folder, "nmc_pouch_cell_BPX.json"))
        reader.follow(DOCS / "guides" / "study-a-pack.md")
        return Path(folder, "charge.png").read_bytes()


PLOTS = {"three-jobs": three_jobs, "charge": charge}
PLOTS |= {name: functools.partial(example, name) for name in EXAMPLES}


def main(names: list[str]) -> None:
    """Save each with a palette, which takes a third of the bytes."""
    for name in names:
        picture = Image.open(io.BytesIO(PLOTS[name]() if name in PLOTS else screenshot(*SCREENS[name]))).convert("RGB")
        path = DOCS / "pictures" / f"{name}.png"
        picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(path, optimize=True)
        print(f"{path}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main(sys.argv[1:] or [*PLOTS, *SCREENS])
