"""The examples run as they stand, and what they print is true."""

import re
import runpy

import pytest
from matplotlib import pyplot

from tests import ROOT

CLAIMS = {
    "estimate_a_log": lambda soc, low, high, truth: low - 1 <= truth <= high + 1 and abs(soc - truth) < 5,
    "fit_a_cell": lambda error: error < 5,
    "study_a_pack": lambda stage, most_a, least_a: least_a < 3 < most_a,
    "close_the_loop": lambda soc, lowest_v: 18 < soc < 32 and 3.15 < lowest_v < 3.35,
    "ask_a_forecast": lambda minutes, share, earliest, latest, watts, _: earliest <= minutes <= latest and watts > 8,
    "export_firmware": lambda *figures: len(figures) == 12 and max(figures) < 60_000,
}


@pytest.mark.parametrize("name", CLAIMS)
def test_an_example_runs_and_draws_its_picture(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert CLAIMS[name](*map(float, re.findall(r"\d+(?:\.\d+)?", printed.replace(",", "")))), printed
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert f"pictures/{name}.png" in (ROOT / "docs" / "examples.md").read_text()
