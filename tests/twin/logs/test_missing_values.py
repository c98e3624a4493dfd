"""A voltage or a temperature that a file lacks costs none of its charge, on the way to an estimate or onto the bus."""

import csv

import numpy as np
import pytest
from click.testing import CliRunner

from packtwin.commands import estimate, replay
from twin.bus.messages import decode_telemetry

CURRENT_A = np.where((np.arange(120) >= 40) & (np.arange(120) < 100), -3.0, 0.0)


@pytest.fixture
def log_file(tmp_path):
    """A battery at rest, but for a minute of load in which its voltage and temperature were not measured."""
    lines = (
        f"{second},{current_a},{'unavailable,unavailable' if current_a else '3.7,25'}\n"
        for second, current_a in enumerate(CURRENT_A)
    )
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v,temperature_c\n" + "".join(lines))
    return tmp_path / "log.csv"


def test_estimate_counts_the_charge_of_rows_without_a_voltage(log_file, tmp_path):
    flags = [str(log_file), "--model", "panasonic-18650pf", "--out-dir", str(tmp_path / "out")]
    done = CliRunner().invoke(estimate.command, flags)
    assert done.exit_code == 0, done.output
    soc = [float(row["soc"]) for row in csv.DictReader((tmp_path / "out" / "log.csv").read_text().splitlines())]
    assert len(soc) == 120
    assert soc[99] - soc[59] == pytest.approx(-3 * 40 / 3600 / 2.997, rel=0.1)


def test_replay_sends_rows_without_a_voltage_as_a_node_takes_them(broker, collect, log_file):
    heard = collect(broker, "packtwin/v1/default/van/telemetry")
    done = CliRunner().invoke(replay.command, [str(log_file), "--broker", broker.url, "--id", "van", "--speed", "max"])
    assert done.exit_code == 0, done.output
    samples = [decode_telemetry(message.payload).samples for message in heard.wait_for(120)]
    assert [sample.current_a.item() for sample in samples] == list(CURRENT_A)
    assert [np.isnan(sample.voltage_v.item()) for sample in samples] == list(CURRENT_A != 0)
