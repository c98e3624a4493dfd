"""Redraw docs/pictures, or only those named: `python -m scripts.draw_pictures [unseen charge fleet own-page]`.

The two plots need the public data in $PACKTWIN_DATA. The others are taken in Chromium, at the end of each guide.
"""

import contextlib
import io
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from selenium import webdriver

from benchmarks.plain_bms import full_voltages, plain_bms
from benchmarks.unseen import batteries, with_defaults
from tests.browser import OFFLINE
from tests.pages import Reader

DOCS = Path(__file__).parents[1] / "docs"
PLOTTED = "plateau-lfp"  # packtwin's error on it is near the mean, and its licence (MIT) allows a derived plot
ESTIMATE, BMS, REFERENCE = "#0d8577", "#c2571a", "#1c2423"

SCREENS = {
    # The guide, the address, the window in pixels, and the seconds for which the page is left to fill.
    "fleet": ("simulate-a-fleet", "http://127.0.0.1:8050/#group=default&name=van-2", (1200, 900), 2),
    "battery": ("connect-a-battery", "http://127.0.0.1:8080/#group=default&name=house", (1200, 1480), 130),
    "own-page": ("build-a-dashboard", "http://127.0.0.1:8000/", (480, 210), 30),
}


def plot() -> bytes:
    """packtwin and a plain BMS on one real log, exactly as the benchmarks run them."""
    folder = Path(os.environ["PACKTWIN_DATA"], "unseen")
    battery = next(battery for battery in batteries(folder) if battery.name == PLOTTED)
    log, found = battery.log, with_defaults(battery, battery.log)
    counted = plain_bms(log, battery.nameplate["capacity_ah"], full_voltages(folder)[PLOTTED])
    hours = (log.time_s - log.time_s[0]) / 3600

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    whole, errors = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    for axes, base, label in ((whole, 0.0, "SoC, %"), (errors, log.soc_ref, "error, points")):
        low, high = 100 * (found.soc_low - base), 100 * (found.soc_high - base)
        axes.plot(hours, 100 * (log.soc_ref - base), color=REFERENCE, lw=1, label="reference")
        axes.plot(hours, 100 * (found.soc - base), color=ESTIMATE, lw=1.5, label="packtwin, not told the start")
        axes.fill_between(hours, low, high, color=ESTIMATE, alpha=0.18, lw=0, label="its 90 % interval")
        axes.plot(hours, 100 * (counted - base), color=BMS, lw=1.2, label="plain BMS, told the start")
        axes.set(ylabel=label, xlim=(0, hours[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    errors.set(xlabel="hours", ylim=(-20, 20))
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(picture := io.BytesIO(), dpi=110)
    return picture.getvalue()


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
    with (
        tempfile.TemporaryDirectory() as folder,
        Reader(Path(folder), PACKTWIN_DATA=os.environ["PACKTWIN_DATA"]) as reader,
    ):
        reader.follow(DOCS / "guides" / "study-a-pack.md")
        return Path(folder, "charge.png").read_bytes()


PLOTS = {"unseen": plot, "charge": charge}


def main(names: list[str]) -> None:
    """Save each with a palette, which takes a third of the bytes."""
    for name in names:
        picture = Image.open(io.BytesIO(PLOTS[name]() if name in PLOTS else screenshot(*SCREENS[name]))).convert("RGB")
        path = DOCS / "pictures" / f"{name}.png"
        picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(path, optimize=True)
        print(f"{path}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main(sys.argv[1:] or [*PLOTS, *SCREENS])
