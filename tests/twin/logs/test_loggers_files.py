"""Files that were once misread: flight logs, packed clocks, doubled readings, and the hints that refusals give."""

import csv
import datetime
import gzip
import importlib.util
import json
import re
import shlex
import struct
import sys
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner

from packtwin.commands.convert import command as convert
from tests.seeds import every_seed
from tests.twin.logs.drive import CURRENT_A, TIME_S, VOLTAGE_V, assert_is_the_drive, clock, export
from twin.errors import PacktwinError
from twin.logs.reading.gaps import gaps

DRIVE = list(zip(TIME_S.tolist(), CURRENT_A.tolist(), VOLTAGE_V.tolist(), strict=True))


@pytest.fixture
def pymavlink(need):
    need(importlib.util.find_spec("pymavlink"), "needs the extra packtwin[ardupilot]")


def test_each_loggers_file_gives_its_figures_as_it_is_or_with_its_hint(data, tmp_path, pymavlink):
    hinted = []
    for row in csv.DictReader((data / "more-files" / "expected.csv").read_text().splitlines()):
        arguments = [str(data / "more-files" / row["file"]), "--out", str(tmp_path / f"{row['file']}.csv"), "--json"]
        if (done := CliRunner().invoke(convert, arguments)).exit_code:
            hinted.append(row["file"])
            flags = re.search(r"(--.*)\.$", str(done.exception))[1]
            done = CliRunner().invoke(convert, arguments + shlex.split(flags))
        found = [json.loads(done.stdout)[key] for key in ("duration_s", "net_ah", "voltage_min_v", "voltage_max_v")]
        assert found == pytest.approx([float(row[key]) for key in ("seconds", "net_ah", "min_v", "max_v")], rel=1e-5)
    assert hinted == ["viktori_no_header.csv"]


def flight(form, batteries):
    """The drive as battery 0, and at twice the voltage as battery 1, among records of another kind."""
    kinds = {"ATT": ("Qf", "TimeUS,Roll")}
    if batteries == "BAT2":
        kinds |= dict.fromkeys(["BAT", "BAT2"], ("Qdddd", "TimeUS,Volt,VoltR,Curr,CurrTot"))
    else:
        kinds["BAT"] = ("QBdddd", f"TimeUS,{batteries},Volt,VoltR,Curr,CurrTot")
    records, used_mah = [], 0.0
    for t, i, v in DRIVE:
        used_mah -= i * 30 / 3.6
        for number in (0, 1):
            kind, instance = (["BAT", "BAT2"][number], []) if batteries == "BAT2" else ("BAT", [number])
            records += [(kind, [int(t * 1e6), *instance, v * (1 + number), 3.9, -i, used_mah]), ("ATT", [7, 0.5])]
    if form == "csv":
        return "\n".join([kinds["BAT"][1], *(",".join(map(str, row)) for kind, row in records if kind == "BAT"), ""])
    if form == "text":
        formats = [f"FMT, {at}, 9, {kind}, {codes}, {names}" for at, (kind, (codes, names)) in enumerate(kinds.items())]
        return "\r\n".join(formats + [", ".join(map(str, [kind, *row])) for kind, row in records])
    content = b""
    for at, (kind, (codes, names)) in enumerate(kinds.items()):
        texts = (text.encode() for text in (kind, codes, names))
        content += b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", at, 3 + struct.calcsize(f"<{codes}"), *texts)
    return content + b"".join(
        b"\xa3\x95" + struct.pack(f"<B{kinds[kind][0]}", list(kinds).index(kind), *row) for kind, row in records
    )


@pytest.mark.parametrize(
    ("form", "batteries"), [("binary", "Inst"), ("binary", "BAT2"), ("text", "Instance"), ("csv", "Inst")]
)
def test_a_flight_log_gives_one_battery_at_a_time(read, pymavlink, form, batteries):
    log, said = read(flight(form, batteries))
    assert_is_the_drive(log, temperature=False)
    assert 'took battery 0 of "0", "1"' in said
    np.testing.assert_allclose(read(flight(form, batteries), table="1")[0].voltage_v, 2 * VOLTAGE_V)
    with pytest.raises(PacktwinError, match='no battery "2"'):
        read(flight(form, batteries), table="2")


def test_a_damaged_flight_log_is_read_past_the_damage_and_prints_nothing(read, pymavlink, capsys):
    content = flight("binary", "Inst")
    middle = content.index(b"\xa3\x95\x01", len(content) // 4)
    log, said = read(gzip.compress(content[:middle] + b"\xa3\x95\x55 no such record" + content[middle:-3]))
    assert_is_the_drive(log, temperature=False)
    assert "skipped damaged parts" in said
    assert capsys.readouterr().out == ""


def test_a_binary_flight_log_names_the_extra_that_it_needs(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymavlink.DFReader", None)
    with pytest.raises(PacktwinError, match=r"needs the extra packtwin\[ardupilot\]"):
        read(flight("binary", "Inst"))


@every_seed
def test_any_other_binary_file_is_refused_as_binary(read, seed):
    noise = np.random.default_rng(seed).bytes(5000)
    small_numbers = np.frombuffer(noise, "u1").astype("<u2").tobytes()
    for content in (noise, b"ULog\x01\x125" + noise, bytes(5000), small_numbers, b"\x89PNG\r\n\x1a\n" + noise):
        with pytest.raises(PacktwinError, match="binary"):
            read(content)


def test_hundredths_of_a_volt_under_any_name_are_not_taken_for_volts(read):
    with pytest.raises(PacktwinError, match=r"about 15\d\d V.*--unit voltage=0.01V"):
        read(export("time,Volt,Amps", lambda t, i, v, c: f"{t},{round(v * 400)},{i}"))


def test_a_whole_voltage_beside_a_current_in_hundredths_is_doubted(read):
    used_mah = dict(zip(TIME_S.tolist(), np.cumsum(-CURRENT_A * 30 / 3.6), strict=True))
    log, said = read(
        export("time/s,Volt,Curr,Used mAh", lambda t, i, v, c: f"{t},{round(v * 200)},{-100 * i},{used_mah[t]}")
    )
    np.testing.assert_allclose(log.current_a, CURRENT_A)
    assert "may be in counts as the current is" in said


@pytest.mark.parametrize(
    ("digits", "start"),
    [
        ("%m%d%H%M%S", "2021-05-31 23:50:58"),
        ("%m%d%H%M%S", "2021-12-31 23:50:58"),
        ("%m%d%H%M%S", "2020-02-29 23:50:58"),
        ("%m%d%H%M%S", "2021-02-28 23:50:58"),
        ("%y%m%d%H%M%S", "2020-02-28 23:50:58"),
        ("%Y%m%d%H%M%S", "2021-02-28 23:50:58"),
        ("%H%M%S", "2021-05-07 23:50:58"),
    ],
)
def test_a_date_and_clock_in_one_number_is_not_taken_for_seconds(read, digits, start):
    def row(t, i, v, c):
        moment = datetime.datetime.fromisoformat(start) + datetime.timedelta(seconds=t)
        return f"{int(moment.strftime(digits))},{v},{-i},{90 - t / 120},{v + 0.01},{c + 1},{c - 1}"

    content = export("time,hv_voltage,hv_current,bcell_soc,bcell_maxVoltage,bcell_maxTemp,bcell_minTemp", row)
    log, said = read(content, current_sign="discharge-positive")
    assert_is_the_drive(log)
    np.testing.assert_allclose(log.soc_ref, 0.9 - TIME_S / 12_000)
    assert "run together" in said


@pytest.mark.parametrize("stray", ["0", "50700", "507001060", "-1", "507001000507001030", "50700100050", "5.5"])
def test_one_damaged_time_does_not_turn_a_clocks_digits_into_seconds(read, stray):
    def row(t, i, v, c):
        return f"{stray if t == 600 else '507' + clock(t).replace(':', '')},{i},{v}"

    log, said = read(export("time,current,voltage", row))
    np.testing.assert_array_equal(log.time_s, TIME_S[TIME_S != 600])
    assert "line 22" in said


@pytest.mark.parametrize(
    "time_s",
    [
        507_002_900 + np.arange(40),
        np.arange(40) // 10 * 100 + np.arange(40) % 10,
        np.arange(40) * 100,
        1_201_120_000 + np.arange(40) * 100,
    ],
)
def test_a_count_that_could_be_a_clocks_digits_stays_a_count(read, time_s):
    content = export("time,current,voltage", lambda t, i, v, c: f"{time_s[int(t // 30)]},{i},{v}")
    np.testing.assert_array_equal(read(content)[0].time_s, time_s)


def test_a_state_of_charge_or_temperature_that_is_passed_over_is_named(read):
    said = read(export("time,current,voltage,gauge_soc,mosfet_temp", lambda t, i, v, c: f"{t},{i},{v},50,{c}"))[1]
    assert 'did not take "gauge_soc" for the soc' in said
    assert 'did not take "mosfet_temp" for the temperature' in said


def test_the_simulators_truth_is_passed_over_in_silence(read):
    said = read(export("time_s,current_a,voltage_v,true_current_a", lambda t, i, v, c: f"{t},{i},{v},{i}"))[1]
    assert "did not take" not in said


@pytest.mark.parametrize("code", [255, -40, -127])
def test_a_probes_code_for_no_reading_stays_out_of_the_mean(read, code):
    content = export(
        "time,current,voltage,bcell_maxTemp,bcell_minTemp",
        lambda t, i, v, c: f"{t},{i},{v},{c},{code if t == 60 else c}",
    )
    assert_is_the_drive(read(content)[0])


def test_a_chargers_current_is_not_taken_for_the_batterys_without_a_word(read):
    log, said = read(export("time,battery_voltage,mppt150/DC_0_current", lambda t, i, v, c: f"{t},{v},{i}"))
    assert_is_the_drive(log, temperature=False)
    assert "one charger's or inverter's" in said


def test_hints_are_not_tried_on_thousands_of_columns(read, monkeypatch):
    monkeypatch.setattr("twin.logs.reading.reader._holds_together", lambda *_: pytest.fail("a hint was tried"))
    with pytest.raises(PacktwinError, match="no column looks like the current"):
        read("time,voltage," + ",".join(f"x{number}" for number in range(4000)) + "\n" + "1," * 4002)


def test_two_readings_in_a_row_are_never_added_up(read):
    content = export(
        "time,current,cell 1,cell 2,time,current,cell 1,cell 2",
        lambda t, i, v, c: f"{t + 1},0,2,1.9,{t},{i},2,{v - 2}",
    )
    with pytest.raises(PacktwinError, match=r"Choose one with --column current=6\.$"):
        read(content)
    assert_is_the_drive(read(content, columns={"current": "6"})[0], temperature=False)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,current,V1,V2", lambda t, i, v, c: f"{t},{i},{v},{v + 0.1}"),
        ("time,voltage,mppt1_current,mppt2_current", lambda t, i, v, c: f"{t},{v},{t // 300},{t // 200}"),
        ("time,voltage,mppt1_current,mppt2_current", lambda t, i, v, c: f"{t},{v},{i / 2},{i / 3}"),
        ("time,voltage,x,y", lambda t, i, v, c: f"{t},{v},{i * v},{c}"),
        ("time,voltage,current", lambda t, i, v, c: f"{t},{v},{i}\n{t // 30},{v * 2},{c}"),
        ("", lambda t, i, v, c: f"{1.7e9 + t},{i},{v},0,1,2,3"),
    ],
)
def test_no_hint_is_given_that_the_file_does_not_bear_out(read, header, row):
    with pytest.raises(PacktwinError) as error:
        read(export(header, row))
    assert not re.search(r"--column \w+=(?!NAME)|--time-backwards|--layout", str(error.value))


def test_a_hint_has_every_flag_that_the_file_needs(read):
    header = "time,shunt1_current,shunt2_current,left_voltage,right_voltage"
    with pytest.raises(PacktwinError, match=r"with --column current=shunt1_current --column voltage=left_voltage\.$"):
        read(export(header, lambda t, i, v, c: f"{t},{i},{i / 2},{v},{v + 1}"))


def test_a_clock_that_was_reset_gets_no_hint_to_sort(read):
    with pytest.raises(PacktwinError, match=r"If the clock was reset, give --time-backwards join\.$"):
        read(export("time,current,voltage", lambda t, i, v, c: f"{t % 610},{i},{v}"))


def test_a_stale_first_reading_does_not_turn_a_discharge_into_a_charge(read):
    rows = [f"{t},{3.15 + 0.25 * np.exp(-t / 20):.3f},700,{t * 700 // 3600}\n" for t in range(1, 400)]
    content = "SN,Volatge,Current,mAH\n0,3.0,0,0\n" + "".join(rows)
    with pytest.raises(PacktwinError, match="rises when it rises, but the voltage falls while it is steady"):
        read(content)
    assert read(content.replace("0,3.0,0,0\n", ""))[0].current_a[-1] == pytest.approx(-0.7)


def test_a_charts_series_give_the_batterys_power_and_not_the_grids(read):
    signals = {
        "vBat": ("V", lambda i, v: v),
        "pToUser": ("W", lambda i, v: 3 * i),
        "pCharge": ("W", lambda i, v: max(i, 0) * v),
        "pDischarge": ("W", lambda i, v: max(-i, 0) * v),
    }
    series = {
        name: {"unit": unit, "points": [{"time": f"2025-03-14 {clock(t)}", "value": of(i, v)} for t, i, v in DRIVE]}
        for name, (unit, of) in signals.items()
    }
    content = json.dumps({"series": {"ppv": {"unit": "", "points": []}} | series}, indent=2)
    assert_is_the_drive(read(content)[0], temperature=False)


def test_an_inverters_answers_are_read_with_their_checksums_and_refusals(read):
    def row(t, i, v, c):
        flows = f"{max(2 * i, 0):03.0f} 080 0030 00.3 200.0 00.00 {max(-4 * i, 0):05.0f} 00010010 00 00 00600 010"
        answer = f"[2025-03-14 {clock(t)}](000.0 00.0 230.0 50.0 0420 0390 008 400 {v * 13:05.2f} {flows}\xe9;"
        return answer + f"\n[2025-03-14 {clock(t)}](NAKss" * (t == 60)

    log, _ = read(export("", row).encode("latin-1"))
    np.testing.assert_allclose(log.current_a, np.where(CURRENT_A > 0, 2, 4) * CURRENT_A)
    np.testing.assert_allclose(log.time_s, TIME_S)


def test_the_lines_of_the_ina219_sketch_are_read_with_a_clock_or_an_interval(read):
    def reading(t, i, v, stamp):
        lines = [f"Bus Voltage:   {v - 0.01} V", "Shunt Voltage: 10.00 mV", f"Load Voltage:  {v} V"]
        lines += [f"Current:       {-i * 1000} mA", f"Power:         {abs(i * v) * 1000:.2f} mW", ""]
        return "".join(f"{clock(t)}.250 -> " * stamp + line + "\r\n" for line in lines)

    bare, stamped = ("Hello!\r\n" + "".join(reading(*each, stamp) for each in DRIVE) for stamp in (False, True))
    assert_is_the_drive(read(stamped)[0], temperature=False)
    assert_is_the_drive(read(bare, units={"time": "30s"})[0], temperature=False)
    with pytest.raises(PacktwinError, match=r"no clock.*--unit time=2s"):
        read(bare)


@pytest.mark.parametrize(("first", "second"), [("", "Europe/Oslo (+01:00)"), ("timestamp", ""), ("", "")])
def test_a_vrm_export_needs_no_first_heading(read, first, second):
    header = f"{first},Battery Monitor [1],,,Solar Charger [3],,System overview [0]\n"
    header += f"{second},Voltage,Current,State of charge,Voltage,Current,Battery SOC\n,V,A,%,V,A,%"
    log, said = read(export(header, lambda t, i, v, c: f"2025-03-14 {clock(t)},{v},{i},{c},{v},2,{c}"))
    assert_is_the_drive(log, temperature=False)
    assert "Victron VRM layout" in said
    assert log.soc_ref[0] == 0.2


@pytest.mark.parametrize("recent", [0, 5, 400])
def test_a_historys_hourly_means_count_for_the_hour_that_they_end(read, recent):
    means_a = [0, -4, -4.5, 0, 10, 2, 0, -1, -6, -2, 3, 3.5]
    samples = [(3600 * hour, i) for hour, i in enumerate(means_a)] + [(39_610 + 10 * n, n % 3) for n in range(recent)]
    lines = [
        f"sensor.van_{name},{state(i)},2025-03-14T{clock(t)}.000Z\n"
        for name, state in (("current", float), ("voltage", lambda i: 13 + i / 100))
        for t, i in samples
    ]
    log, _ = read("entity_id,state,last_changed\n" + "".join(lines))
    firsts = [(t - 3540, i) for t, i in samples[1 : len(means_a)]]
    measured = log[np.isfinite(log.voltage_v)]
    assert list(zip(measured.time_s, measured.current_a, strict=True)) == sorted(samples + firsts)
    np.testing.assert_allclose(measured.voltage_v, 13 + measured.current_a / 100)
    np.testing.assert_allclose(np.cumsum(log.current_a * log.dt_s)[:661:60] / 3600, np.cumsum(means_a))
    assert log.dt_s.max() == 60
    assert not gaps(log).any()


WIDE = {
    "a long key": lambda: json.dumps({"k" * 400_000: {f"f{number}": 1 for number in range(4000)}}),
    "a batch": lambda: json.dumps({"time": [0] * 40_000} | {f"f{number}": 1 for number in range(4000)}),
    "sparse fields": lambda: json.dumps([{f"f{number % 4900}": 1} for number in range(40_000)]),
    "30,000 columns": lambda: ",".join(f"V{number}" for number in range(30_000)) + "\n" + "1," * 30_000,
}


@pytest.mark.parametrize("name", WIDE)
def test_a_small_file_of_many_fields_is_refused_in_little_memory(read, name):
    content = WIDE[name]()
    tracemalloc.start()
    try:
        with pytest.raises(PacktwinError, match=r"limit|no samples"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()
