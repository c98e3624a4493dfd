"""The files of owners' apps, which are known by their headings, and layouts that users write."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from packtwin.commands.convert import command as convert
from tests import ROOT
from tests.twin.logs.drive import CURRENT_A, TIME_S, assert_is_the_drive, clock, export
from twin.errors import PacktwinError
from twin.logs.reading.layout import BUILT_IN, load_layout
from twin.logs.reading.reader import read_log

FORMAT_1 = Path(__file__).with_name("format_1")


def test_each_owners_file_gives_its_expected_figures_under_any_name(data, tmp_path):
    expected = list(csv.DictReader((data / "owners-files" / "expected.csv").read_text().splitlines()))
    assert len(expected) >= 24
    for row in expected:
        log = read_log(shutil.copyfile(data / "owners-files" / row["file"], tmp_path / "anonymous"), note=[].append)
        found = [len(log), np.ptp(log.time_s), log.current_a @ log.dt_s / 3600, min(log.voltage_v), max(log.voltage_v)]
        figures = [float(row[name]) for name in ("rows", "seconds", "net_ah", "min_v", "max_v")]
        assert found == pytest.approx(figures, rel=1e-5, abs=1e-9), row["file"]


def test_the_summary_names_a_gap_and_counts_no_charge_in_it(tmp_path):
    content = export("time_s,current_a,voltage_v", lambda t, i, v, c: f"{t + 28_800 * (t >= 270)},{i},{v}")
    (tmp_path / "in.csv").write_text(content.replace(",3.799", ","))
    done = CliRunner().invoke(convert, [str(tmp_path / "in.csv"), "--out", str(tmp_path / "out.csv"), "--json"])
    summary = json.loads(done.stdout)
    assert summary["gaps"] == [{"start_s": 240, "end_s": 29_070}]
    assert summary["net_ah"] == pytest.approx(np.delete(CURRENT_A, 9).sum() * 30 / 3600)
    assert summary["voltage_min_v"] > 3
    assert "1 gap: 8.0 h from 240 s" in done.stderr


# The names and units are the apps' own. The numbers are those of the made-up drive.
APPS = {
    "leafspy": export(
        "Date/Time,Gids,SOC,Pack Volts,Pack Amps,Pack T1 F,Pack T1 C,CP1,CP2,12v Bat Amps,12v Bat Volts,epoch time",
        lambda t, i, v, c: f"1/2/2025 9:00,9,{7e5},{v},{-i},0,{c},-2000,{v * 1000 - 2000},1,13,{1.7e9 + t},80",
    ),
    "victron-vrm": export(
        "timestamp,Battery Monitor [1],,Battery Monitor [2],,System overview [0],,Solar Charger [3],\n"
        "Europe/Oslo (+01:00),Voltage,Current,Voltage,Current,Voltage,Current,Voltage,Current\n,V,A,V,A,V,A,V,A",
        lambda t, i, v, c: f"2025-03-14 {clock(t)},{v + 0.1},{i / 3},{v + 0.2},{i / 2},{v},{i},{v},2",
    ),
    "home-assistant": "entity_id,state,last_changed\n"
    + "".join(
        export(
            "",
            lambda t, i, v, c, name=name, state=state: f"sensor.van_jk_{name},{state(i, v, c)},2025-03-14T{clock(t)}Z",
        )
        for name, state in {
            "average_cell_voltage": lambda i, v, c: v / 2,
            "total_voltage": lambda i, v, c: v,
            "balancing_current": lambda i, v, c: i / 100,
            "current": lambda i, v, c: i,
            "power": lambda i, v, c: i * v,
            "cell_voltage_1": lambda i, v, c: 2,
            "cell_voltage_2": lambda i, v, c: v - 2,
            "temperature_sensor_1": lambda i, v, c: c,
        }.items()
    ),
    "car-scanner": export(
        '"SECONDS";"PID";"VALUE";"UNITS";',
        lambda t, i, v, c: "\n".join(
            f'"{t + 40000}";"[BMS] {name}";"{value}";"{unit}";'
            for name, value, unit in [
                ("Battery DC Voltage", v, "V"),
                ("Voltage", v / 3, "V"),
                ("Battery Current", -i, "A"),
            ]
        ),
    ),
    "torque": export(
        "GPS Time, Device Time, Longitude,Voltage (OBD Adapter)(V),000_Battery Current(A),000_Battery DC Voltage(V)",
        lambda t, i, v, c: f"-,14-Mar-2025 {clock(t)}.250,0,14.1,{-i},{v}",
    ),
    "vesc-tool": export(
        "ms_today;input_voltage;current_motor;current_in;",
        lambda t, i, v, c: f"{(t - 600) % 86400 * 1000};{v};{-3 * i};{-i};",
    ),
    "vesc-express": export(
        "Input Voltage:Input Voltage:V:2:0:0;Current:Current:A:2:0:0;Current In:Current In:A:2:0:0;t_day:Time:s:3:0:1",
        lambda t, i, v, c: f"{v};{-3 * i};{-i};{t + 43200}",
    ),
    "px4": export(
        "timestamp,voltage_v,current_a,discharged_mah,voltage_cell_v[0],voltage_cell_v[1],voltage_cell_v[2]",
        lambda t, i, v, c: f"{t * 1e6},{v},{-i},-1,2,{v - 2},0",
    ),
    "betaflight-explorer": export(
        '"Product","Blackbox flight data recorder"\n"vbatscale",110\n"rates",70,70,70\n'
        '"loopIteration","time","axisI[0]","vbatLatest","amperageLatest"',
        lambda t, i, v, c: f"1,{t * 1e6},{c},{v * 100},{-i * 100}",
    ),
    "edgetx": export(
        "Date,Time,TPWR(mW),VFAS(V),RxBt(V),Curr(A),CH1(us),TxBat(V)",
        lambda t, i, v, c: f"2025-03-14,{clock(t)}.000,25,0.00,{v},{-i},1500,7.6",
    ),
    "icharger": export(
        "@Model:X8;Firmware:2",
        lambda t, i, v, c: (
            f"$2;1;{t * 1000};1;0;{i * 100};12000;{v * 1000};0;300;{c * 10};2000;{v * 1000 - 2000};0;44"
            + "\n$2;128;0;1;0;5;6;1" * (t == 90)
        ),
    ),
    "gamry": export(
        "EXPLAIN\nOCVCURVE\tTABLE\t1\n\tPt\tT\tVf\tVm\n\t#\ts\tV vs. Ref.\tV\n\t0\t0\t3.9\t3.9\n"
        "CURVE\tTABLE\n\tPt\tT\tVf\tIm\tVu\n\t#\ts\tV vs. Ref.\tA\tV",
        lambda t, i, v, c: f"\t1\t{t}\t{v}\t{i}\t0",
    ),
    "biologic": export("time/s\tEwe/V\tI/mA\t<I>/mA", lambda t, i, v, c: f"{t}\t{v}\t{i * 1010}\t{i * 1000}"),
}


@pytest.mark.parametrize("name", APPS)
def test_an_apps_file_is_known_by_its_headings(read, name):
    log, said = read(APPS[name])
    assert_is_the_drive(log, temperature=name in ("leafspy", "icharger", "home-assistant"))
    assert f"read in the {load_layout(name).name} layout" in said
    assert (log.cell_voltages_v is not None) == (name in ("leafspy", "px4", "icharger", "home-assistant"))


def test_an_apps_usual_sign_gives_way_to_the_evidence(read):
    log, said = read(export("Time,Gids,Pack Volts,Pack Amps", lambda t, i, v, c: f"{t},9,{v},{i}"))
    assert_is_the_drive(log, temperature=False)
    assert "not usual in this layout" in said


def test_a_header_that_comes_again_with_other_columns_is_refused(read):
    header, _, rows = APPS["torque"].partition("\n")
    assert len(read(f"{header}\n{rows}{header}\n")[0]) == 40
    with pytest.raises(PacktwinError, match="line 42 is a new header"):
        read(f"{header}\n{rows}{header.replace('Longitude,', '')}\n")


def test_a_handsets_battery_is_never_the_packs_nor_suggested(read):
    content = export("Date,Time,Curr(A),TxBat(V)", lambda t, i, v, c: f"2025-03-14,{clock(t)},{-i},{v}")
    with pytest.raises(PacktwinError, match=r"no column looks like the voltage.*--column voltage=NAME"):
        read(content)
    assert_is_the_drive(read(content, layout="none", columns={"voltage": "TxBat"})[0], temperature=False)


def test_a_history_holds_each_state_until_it_changes_or_is_lost(read):
    currents = {0: -10, 10: -20, 20: 0, 7200: -30, 7210: -6, 7810: "unavailable", 9000: -1, 9010: 0}
    voltages = {0: 13.1, 10: 13.0, 20: 13.2, 3600: 13.21, 7200: 12.9, 7210: 13.15, 7810: "unavailable", 9010: 13.2}
    lines = [
        f"sensor.van_{name},{state},2025-03-14T{clock(time_s)}.{lag}Z\n"
        for name, states, lag in (("current", currents, "010"), ("voltage", voltages, "020"))
        for time_s, state in states.items()
    ]
    log, _ = read("entity_id,state,last_changed\n" + "".join(lines))
    assert list(np.round(log.time_s)) == [0, 10, 20, 3590, 3600, 7190, 7200, 7210, 7810, 9000, 9010]
    assert list(log.current_a) == [-10, -20, 0, 0, 0, 0, -30, -6, -6, -1, 0]
    np.testing.assert_equal(log.voltage_v, [13.1, 13, 13.2, 13.2, 13.21, 13.21, 12.9, 13.15, 13.15, np.nan, 13.2])


def test_a_layout_of_format_1_still_reads_its_file(read):
    content = export(
        "tick,Current,i_raw,u_raw,ntc1,gauge,c1,c2,q",
        lambda t, i, v, c: f"{t * 10},9,{-i * 100},{v * 1000},{c + 273.15},{900 - t / 30},-2000,{v * 1000 - 2000},0",
    )
    log, said = read(content + "12000,9,-9999,3900,293,860,2000,1900,0\n", layout=FORMAT_1 / "layout.toml")
    assert_is_the_drive(log)
    np.testing.assert_allclose(log.soc_ref, 0.9 - TIME_S / 30_000)
    np.testing.assert_allclose(log.cell_voltages_v.sum(axis=1), log.voltage_v)
    assert "Shed logger layout" in said


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format = 2", "format = 2"),
        ('curent.column = "a"', 'Did you mean "current"'),
        ('current = { column = "a", unit = "W" }', '"W" is not a unit of current'),
        ('current.column = "I_pack"', 'the layout has "I_pack" for the current, and there is no such column'),
        ('fields = ["a#", "b#"]', "only one of the fields"),
    ],
)
def test_a_mistake_in_a_layout_is_named(read, tmp_path, text, said):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(PacktwinError, match=said):
        read(export("time,current,voltage", lambda t, i, v, c: f"{t},{i},{v}"), layout=tmp_path / "mine.toml")


def test_a_misspelt_layout_gets_the_nearest_name(read):
    with pytest.raises(PacktwinError, match='Did you mean "leafspy"'):
        read(APPS["leafspy"], layout="LeafSpi")


def test_the_manual_lists_each_built_in_layout():
    page = (ROOT / "docs" / "layouts.md").read_text()
    assert [path.stem for path in BUILT_IN.glob("*.toml") if f"`{path.stem}`" not in page] == []
