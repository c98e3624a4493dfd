"""Real exports give their published figures, and each instrument's layout gives the drive that was put into it."""

import datetime
import gzip
import io
import json
import shutil

import numpy as np
import openpyxl
import pytest
import scipy.io

from tests.twin.logs.drive import (
    CLEAN,
    CURRENT_A,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_drive,
    clock,
    export,
    mode,
)
from twin.errors import PacktwinError
from twin.logs.reading.reader import read_log

RAW = {
    "digatron-lg-hg2-1c.csv": (397, 3921, -2.726, 2.800, 4.193, 3),
    "arbin-a123-slow-discharge.csv": (9788, 103868, -2.060, 2.000, 3.585, 3),
    "arbin-a123-udds-discharge-positive.csv": (36880, 36879, -1.979, 1.923, 3.575, 3),
    "can-logger-bmw-i3-trip.csv": (6706, 670, -5.200, 367.63, 394.46, 3),
    "bitrode-leaf-cell-hppc.csv": (13248, 58967, -0.401, 3.000, 4.203, 3),
    "bitrode-leaf-6s-module-0_3c.csv": (13870, 10155, -54.90, 20.15, 24.86, 2),
    "bitrode-leaf-6s-module-1_0c.csv": (4144, 3082, -55.30, 19.94, 24.83, 2),
    "bitrode-leaf-6s-module-2_0c.csv": (2209, 1553, -55.40, 19.66, 24.91, 2),
    "panasonic-25c-us06.mat": (48061, 4819, -2.586, 2.494, 4.223, 3),
}


@pytest.mark.parametrize("name", RAW)
def test_a_raw_export_gives_its_published_figures_under_any_name(data, tmp_path, name):
    rows, seconds, net_ah, low, high, digits = RAW[name]
    log = read_log(shutil.copy(data / "raw" / name, tmp_path / "anonymous"))
    assert len(log) == rows
    assert log.time_s[-1] - log.time_s[0] == pytest.approx(seconds, abs=0.5)
    assert [log.current_a @ log.dt_s / 3600, log.voltage_v.min(), log.voltage_v.max()] == pytest.approx(
        [net_ah, low, high], abs=0.51 * 10**-digits
    )
    assert (log.cell_voltages_v is not None) == ("6s" in name)
    assert (log.soc_ref is not None) == ("bmw" in name)


# The names and layouts are the instruments' own. The numbers are those of the made-up drive.
LAYOUTS = {
    "arbin": export(
        "Data Point,Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),Power (W),dV/dt (V/s),"
        "Aux_Voltage_1 (V),Aux_Temperature_1 (C),Aux_dT/dt_1 (C/s)",
        lambda t, i, v, c: f"1,\t03/04/2022 {clock(t)}.000,{t},{t % 90},{i},{v},{i * v},0,0.1,{c},0",
    ),
    "arbin without units": export(
        "Data_Point,Test_Time,DateTime,Step_Time,Current,Voltage,Charge_Capacity,dV/dt,Temperature",
        lambda t, i, v, c: f"1,{t},{1494300000 + t:.0f},{t % 90},{i},{v},0,0,{c}",
    ),
    "bitrode with units after commas": export(
        'Test Name,x\n\n"Total Time, (h:m:s)",Cycle,"Step time, (h:m:s)","Current, A","Voltage, V","Amp-Hours, AH",'
        '"Temperature A1, °C",Mode,',
        lambda t, i, v, c: f'="{clock(t)}.0",1,="0:00:01.0",{i},{v},0,{c},{mode(i, "DCHG", "REST", "CHRG")},',
    ),
    "bitrode with those commas unquoted": export(
        "Total Time, S,Cycle,Current, A,Voltage, V,Temperature A1, °C", lambda t, i, v, c: f"{t},1,{i},{v},{c}"
    ),
    "digatron": export(
        "Nominal Voltage, 3.7\nNominal Current, 3\n\0\nStep,Status,Step Time,Prog Time,Voltage,Current,AhAccu,"
        "LogTemp001,\n[],[],[ss.xxx],[ss.xxx],[V],[A],[Ah],[T1],",
        lambda t, i, v, c: f"1,{mode(i, 'DCH', 'PAU', 'CHA')},{t % 90},{t},{v},{i},0,{c},",
    ),
    "digatron with units after hashes": export(
        "Step,Status,Timestamp,Program Duration#s,Step Duration#s,Voltage#V,Current#A,AhAccu#Ah,T1#°C,Tenv#°C",
        lambda t, i, v, c: f"1,PAU,2025-06-06 {clock(t)}+02:00,{t},1,{v},{i},0,{c},25",
    ),
    "digatron in german, in milliseconds": export(
        "Zeit;Zustand;Schrittdauer;Programmdauer;Spannung;Strom;Temperatur",
        lambda t, i, v, c: f"01.02.2024 {clock(t)};" + f"PAU;1;{t * 1000};{v};{i};{c}".replace(".", ","),
    ),
    "digatron saved by a spreadsheet that drops the hours": export(
        "Prog Time,Voltage,Current,Temperature", lambda t, i, v, c: f"{clock(t + 3000)[3:]}.0,{v},{i},{c}"
    ),
    "maccor, unsigned": export(
        "Today's Date\t03/28/2022\n\nRec#\tCyc#\tStep\tTestTime\tStepTime\tmAmp-hr\tmAmps\tVolts\tState\tTemp 1",
        lambda t, i, v, c: f"1\t0\t1\t  1d {clock(t)}.00\t0d 0:0:1\t0\t{abs(i) * 1e3}\t{v}\t{mode(i, *'DRC')}\t{c}",
    ),
    "maccor in minutes": export(
        "Rec#\tCyc#\tStep\tTest (Min)\tStep (Min)\tAmp-hr\tAmps\tVolts\tState\tDPt Time\tTemp 1\tEV Temp",
        lambda t, i, v, c: f"1\t0\t1\t{t / 60}\t0\t0\t{i}\t{v}\tR\t28-Mar-22 {clock(t + 3600)} PM\t{c}\t0",
    ),
    "neware": export(
        "DataPoint,Step Type,Time,Total Time,Current(mA),Voltage(V),Capacity(mAh),Date,SOC/DOD(%),T1(℃)",
        lambda t, i, v, c: f"1,CC DChg,{clock(t % 90)},{clock(t + 90000)},{i * 1000},{v},0,2025-03-27 {clock(t)},1,{c}",
    ),
    "neware with only the step's clock and the date": export(
        "Record ID,Time(h:min:s.ms),Vol(mV),Cur(mA),Temperature(C),Realtime",
        lambda t, i, v, c: f"1,{clock(t % 90)}:000,{v * 1000},{i * 1000},{c},2020/01/13 {clock(t)}",
    ),
    "neware with rows of totals": export(
        "Cycle Index,Chg. Cap.(Ah),Chg. Time\n,Step Index,Step Time,Oneset Volt.(V),End Voltage(V),Start Current(A)\n"
        ",,DataPoint,Total Time,Current(A),Voltage(V),T1\n1,2.5,01:00:00",
        lambda t, i, v, c: ("" if t % 300 else ",1,0:05:00,3.5,3.6,1\n") + f",,1,{clock(t)},{i},{v},{c}",
    ),
    "neware in chinese": export(
        "数据序号,工步类型,时间,总时间,电流(A),电压(V),温度(°C)",
        lambda t, i, v, c: f"1,搁置,{clock(t % 90)},{clock(t)},{i},{v},{c}",
    ).encode("gbk"),
    "biologic": export(
        "EC-Lab ASCII FILE\nNb header lines : 6\nI Range     1 A     1 A\nEwe ctrl range : min = 0,00 V\n\n"
        "mode\tox/red\tI Range\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\tdq/mA.h\tEce/V\tP/W\tTemperature/°C\t",
        lambda t, i, v, c: f"1\t1\t41\t{t:E}\t0\t{v:E}\t{i * 1000:E}\t0\t0\t0\t{c:E}".replace(".", ","),
    ).encode("latin-1"),
    "basytec": export(
        "~Resultfile from Basytec\n~\n~Time[h] DataSet DateTime t-Step[h] Command U[V] I[A] Ah[Ah] T1[øC] State",
        lambda t, i, v, c: f"{t / 3600} 1 05.05.2025 {clock(t)} 0 Pause {v} {i} 0 {c} 1",
    ),
    "novonix": export(
        "[Summary]\nCell: 7\n[End Summary]\n[Data]\nDate and Time,Run Time (h),Step Time (h),Current (A),Potential (V),"
        "Temperature (°C),Circuit Temperature (°C)",
        lambda t, i, v, c: f"2024-10-11 {clock(t)},{t / 3600},0,{i},{v},{c},31",
    ),
    "battery data format": export(
        "Test Time / s,Unix Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Surface Temperature T1 / degC",
        lambda t, i, v, c: f"{t},{1.7e9 + t},{v},{i},25,{c}",
    ),
    "battery data format for machines, gzipped": gzip.compress(
        export(
            "test_time_millisecond,current_ampere,voltage_volt,cycle_count,temperature_t1_celsius",
            lambda t, i, v, c: f"{t * 1000},{i},{v},1,{c}",
        ).encode()
    ),
    "can logger": export(
        "timestamps,BMS_PackCurrent,BMS_MaxChargeCurrent,MotorCurrent,BMS_PackVoltage,MinCellVoltage,MinCellTemp,"
        "MaxCellTemp,CoolantTemp",
        lambda t, i, v, c: f"{1.7e9 + t},{-i},100,7,{v},1,{c - 1},{c + 1},60",
    ),
    "can logger with a row for each frame": export(
        "Time [ms];IBatt [0.01 A];VBat [mV];Batt temp [°F]",
        lambda t, i, v, c: f"{t * 1000 - 5};;{v * 1000};{c * 1.8 + 32}\n{t * 1000};{i * 100};;",
    ),
    "home-made, with date and time apart": export(
        "Date,Time,Charge Current (A),Discharge Current (A),Voltage,Temp (K)",
        lambda t, i, v, c: (
            f"{12 + (t >= 600)}/1/24,{clock((t - 600) % 86400)},{max(i, 0)},{max(-i, 0)},{v},{c + 273.15}"
        ),
    ),
    "spreadsheet days": export("Date,Amps,Volts,Temp", lambda t, i, v, c: f"{45000.5 + t / 86400:.10f},{i},{v},{c}"),
    "milliseconds beside unix time": export(
        "Zeit,Programmdauer,Strom,Spannung,T1", lambda t, i, v, c: f"{1.5e9 + t},{t * 1000},{i},{v},{c}"
    ),
    "dates in an unnamed column": export(",I,V,T", lambda t, i, v, c: f"2024-01-01 {clock(t)},{i},{v},{c}"),
    "can decoder in long form": export(
        "TimeStamp,CAN ID,Signal,Raw Value,Physical Value,Unit",
        lambda t, i, v, c: "\n".join(
            f"2024-01-01 {clock(t)}+00:00,290,{signal},0,{value},{unit}"
            for signal, value, unit in [
                ("PackVoltage", v, "V"),
                ("Odometer", 9, "km"),
                ("PackCurrent", i * 1e3, "mA"),
                ("CellTemp", c, "degC"),
            ]
        ),
    ),
    "symbols": export("T\tt\tI\tU", lambda t, i, v, c: f"{c}\t{t}\t{i}\t{v}"),
    "json lines": export(
        "// logger 2",
        lambda t, i, v, c: json.dumps(
            {"timestamp": f"2024-01-01T{clock(t)}Z", "battery": {"current": i, "voltage": v, "temp": c}}
        ),
    ),
    "json document": json.dumps(
        {
            "device": "x",
            "data": [
                {"time": t, "current": i, "voltage": v, "temperature": c}
                for t, i, v, c in zip(TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C, strict=True)
            ],
        },
        indent=1,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_an_instruments_layout_is_read_without_flags(read, name):
    log, _ = read(LAYOUTS[name])
    assert_is_the_drive(log)
    assert log.soc_ref is None
    assert log.cell_voltages_v is None


def test_a_history_listed_signal_by_signal_becomes_samples(read):
    content = export(
        "entity_id,state,last_changed", lambda t, i, v, c: f"sensor.bms_voltage,{v},2024-01-01T{clock(t)}.1Z"
    )
    content += export("", lambda t, i, v, c: f"sensor.bms_current,{i},2024-01-01T{clock(t)}.2Z")
    content += "sensor.bms_current,unavailable,2024-01-02T00:00:00Z\n"
    log, said = read(content)
    assert_is_the_drive(log, temperature=False)
    assert "signals are in separate rows" in said


def test_telemetry_saved_as_json_lines_is_a_log(read):
    log, said = read(
        '{"time_s":0,"current_a":-1,"voltage_v":7.1,"cell_voltages_v":[3.5,3.6]}\n'
        '{"time_s":[1,2],"current_a":[-2,-3],"voltage_v":[7.0,6.9],"cell_voltages_v":[[3.4,3.6],[3.4,3.5]]}\n'
        '{"time_s":3,"current_a":-1,"voltage_v":7.1,"temperature_c":NaN}\n{"time_s":4,"curr'
    )
    assert list(log.current_a) == [-1, -2, -3, -1]
    np.testing.assert_equal(log.cell_voltages_v, [[3.5, 3.6], [3.4, 3.6], [3.4, 3.5], [np.nan, np.nan]])
    assert "left out 1 row (line 4)" in said


def matlab(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return file.getvalue()


STRUCT = {"time": TIME_S, "current": -CURRENT_A, "voltage": VOLTAGE_V, "Battery_Temp_degC": TEMPERATURE_C}


def test_matlab_vectors_are_found_loose_or_in_a_nested_struct(read):
    assert_is_the_drive(read(matlab(**STRUCT, capacity=3.0, table=np.eye(3)))[0])
    assert_is_the_drive(read(matlab(test={"name": "x", "data": STRUCT, "ocv": {"voltage": [3.0, 4.0]}}))[0])


def test_a_matlab_file_of_several_tests_names_the_flag_that_chooses(read):
    content = matlab(DYNData={"script1": STRUCT, "script2": STRUCT | {"voltage": VOLTAGE_V + 1}})
    with pytest.raises(PacktwinError, match=r'--table "DYNData\.script1"'):
        read(content)
    assert_is_the_drive(read(content, table="script1")[0])


def test_a_workbooks_test_runs_on_through_its_sheets(read):
    book = openpyxl.Workbook()
    book.active.append(["Channel", "Start_DateTime"])
    for name, rows in (("Channel_1", slice(25)), ("Channel_1_2", slice(25, None))):
        sheet = book.create_sheet(name)
        sheet.append(["Total Time", "Current(A)", "Voltage(V)", "Temperature (C)_1"])
        for time_s, *others in np.column_stack([TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C])[rows].tolist():
            sheet.append([datetime.timedelta(seconds=time_s + 86000), *others])
    book.save(file := io.BytesIO())
    log, said = read(file.getvalue())
    assert_is_the_drive(log)
    assert 'joined the sheets "Channel_1", "Channel_1_2"' in said
    assert len(read(file.getvalue(), table="Channel_1_2")[0]) == 15


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (matlab(**STRUCT)[:300], "damaged or cut short"),
        (b"MATLAB 7.3 MAT-file".ljust(126) + b"IM", "-v7"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
        (b"PK\x03\x04 and no more", "not a workbook"),
        (bytes(range(256)) * 9, "not text"),
        (b"", "empty"),
        (b"just a sentence", "no column looks like the time"),
        (b'{"time_s": 1, ', "neither JSON Lines nor"),
        (b"time_s,current_a,voltage_v\n", "no rows"),
        (CLEAN.encode() + b"1" * 2**21, "line 42 is longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, said):
    with pytest.raises(PacktwinError, match=rf"export\.dat: .*{said}"):
        read(content)
