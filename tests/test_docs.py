"""The manual: its guides and examples run, its links lead somewhere, and it names all that is public."""

import csv
import importlib
import io
import re
import tomllib
from types import SimpleNamespace

import pytest

import packtwin
from packtwin.cli import main
from tests import ROOT
from tests.brokers import wait_until
from tests.pages import BLOCK, Reader
from twin.bus.settings import BusSettings

GUIDES = ROOT / "docs" / "guides"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if page.parent != GUIDES and BLOCK.search(page.read_text())]


@pytest.fixture
def reader(cleanup, tmp_path):
    return cleanup.enter_context(Reader(tmp_path))


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_fleet_guide_finds_the_charge_and_the_weak_cell_in_files_and_live(reader):
    reader.follow(GUIDES / "simulate-a-fleet.md", hurry=True)
    for van in ("van-1", "van-2", "van-3", "van-4"):
        truth = rows_of((reader.folder / "logs" / f"{van}.csv").read_text())[-1]
        estimate = rows_of((reader.folder / "estimates" / f"{van}.csv").read_text())[-1]
        assert float(estimate["soc"]) == pytest.approx(float(truth["soc_ref"]), abs=0.05)

        def last_live(van=van, truth=truth):
            rows = rows_of(reader.fetch(f"http://127.0.0.1:8050/history.csv?name={van}"))
            return rows and float(rows[-1]["until_s"]) == float(truth["time_s"]) and rows[-1]

        assert float(wait_until(last_live)["soc"]) == pytest.approx(float(truth["soc_ref"]), abs=0.05)
    events = rows_of(reader.fetch("http://127.0.0.1:8050/events.csv?name=van-2"))
    assert any(event["kind"] == "weak_cell" and "cell 17" in event["message"].lower() for event in events)


def test_the_battery_guide_ends_with_a_full_battery_on_the_page_and_in_home_assistant(reader, collect):
    reader.follow(GUIDES / "connect-a-battery.md")
    assert tomllib.loads((reader.folder / "packtwin.toml").read_text())["battery"][0]["capacity_ah"] == 280
    wait_until(lambda: "synced" in reader.fetch("http://127.0.0.1:8080/events.csv?name=house"))
    broker = SimpleNamespace(
        port=int(reader.local("1883")), settings=BusSettings(reader.local("mqtt://127.0.0.1:1883"))
    )
    collect(broker, "homeassistant/sensor/packtwin-default-house/soc/config").wait_for(1)
    state = collect(broker, "packtwin/homeassistant/default/house/state").wait_for(1)[0].json
    assert state["soc"] == pytest.approx(state["bms_soc"], abs=0.05)  # the mock's own figure is the truth


def test_the_dashboard_guide_serves_a_page_that_follows_each_car(reader):
    reader.follow(GUIDES / "build-a-dashboard.md")

    def bars():
        return dict(re.findall(r"<th>([\w-]+)<td><meter value=([\d.]+)>", reader.fetch("http://127.0.0.1:8000/")))

    first = wait_until(lambda: len(found := bars()) == 3 and found)
    assert list(first) == ["car-1", "car-2", "car-3"]
    wait_until(lambda: all(soc != first[car] for car, soc in bars().items()))


def test_the_pack_guide_goes_from_a_bpx_file_to_a_charged_pack_in_under_40_lines(cleanup, tmp_path, data, pybamm):
    page = GUIDES / "study-a-pack.md"
    assert sum(len(text.splitlines()) for _, role, text in BLOCK.findall(page.read_text()) if role == "runnable") < 40
    (tmp_path / "nmc_pouch_cell_BPX.json").symlink_to(data / "bpx" / "nmc-pouch.json")  # which the reader downloads
    reader = cleanup.enter_context(Reader(tmp_path)).follow(page)
    percent, minutes, most_a, hottest_c = map(float, re.findall(r"[\d.]*\d", reader.printed))
    assert (90 < percent < 99, 25 < minutes < 60, 25 < most_a < 35, 30 < hottest_c < 45) == (True,) * 4
    assert (tmp_path / "charge.png").read_bytes().startswith(b"\x89PNG")


def test_the_bms_guide_goes_from_a_log_to_an_image_that_runs(reader, compiler, emulator):
    reader.follow(GUIDES / "run-on-a-bms.md")
    soc, low, high = map(float, re.search(r"SoC (.*), from (.*) to (.*)", reader.printed).groups())
    assert 0.4 < low <= soc <= high < 0.8


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run_in_order(page, reader):
    reader.follow(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings], target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_source_paths_on_a_page_exist(page):
    folders = "twin|simulator|estimator|packtwin(?!/v1|/homeassistant/[{s]|/#)|tests|scripts|benchmarks|examples"
    paths = re.findall(rf"`(?:pytest (?:-s )?|python )?((?:{folders})/[\w/.-]*)`", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in packtwin.__all__ if f"`{name}" not in page] == []


def test_every_flag_is_in_the_manual():
    manual, missing = "".join(page.read_text() for page in PAGES), []
    commands = [importlib.import_module(f"packtwin.commands.{name}").command for name in main.list_commands(None)]
    commands += [inner for command in commands for inner in getattr(command, "commands", {}).values()]
    for command in commands:
        flags = [max(option.opts, key=len) for option in command.params if option.opts[0].startswith("-")]
        missing += [flag for flag in flags if not re.search(rf"{flag.replace('--source-', '--')}\b", manual)]
    assert sorted(set(missing)) == []
