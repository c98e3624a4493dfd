"""The rest of a file chooses among columns, settles units and the sign, and speaks up against a wrong reading."""

import re
import shlex

import numpy as np
import pytest

from tests.twin.logs.drive import CURRENT_A, TIME_S, assert_is_the_drive, export
from twin.errors import PacktwinError

COUNTED_AH = dict(zip(TIME_S, np.cumsum(CURRENT_A * np.diff(TIME_S, prepend=0)) / 3600, strict=True))
CAUSES = "could be the|has no unit|times the charge"


def pick(random, *options):
    return options[random.integers(len(options))]


def disguised(random):
    """A drive, and its file with other units, names and sign, beside a counter and other devices' columns."""
    rows, interval_s = random.integers(150, 400), pick(random, 0.1, 1.0, 5.0, 30.0)
    size_a, level_v = pick(random, (2.0, 3.7), (20.0, 16.0), (60.0, 52.0), (150.0, 380.0))

    def load(low):
        return np.repeat(random.uniform(low, 1, rows), random.integers(2, 12, rows))[:rows]

    time_s = np.arange(rows) * interval_s
    current_a = -np.round(size_a * load(pick(random, 0.0, -0.4)), 2)
    charge_ah = np.cumsum(current_a * np.diff(time_s, prepend=0)) / 3600
    voltage_v = np.round(level_v * (1 + 0.03 * current_a / size_a + 0.01 * charge_ah / size_a), 3)
    voltage_v += np.round(random.normal(0, 0.0005 * level_v, rows), 3)

    def written(name, values, *units):
        unit, scale = pick(random, *units)
        label = pick(random, unit, unit, unit, None, None, None, units[0][0])  # the last is most often a lie
        return f"{name} ({label})" if label else name, np.round(values / scale, 9)

    sign = pick(random, 1, -1)
    counter = pick(random, charge_ah + 5, -charge_ah, np.cumsum(-np.diff(charge_ah, prepend=0).clip(None, 0)))
    time = written("Time", time_s, ("s", 1), ("ms", 1e-3), ("us", 1e-6), ("min", 60))
    current = written(pick(random, "Current", "I_batt", "Shunt current"), sign * current_a, ("A", 1), ("mA", 1e-3))
    others = [
        pick(random, ("Charge (Ah)", np.round(counter, 5)), ("Capacity (mAh)", np.round(counter * 1000, 1))),
        (pick(random, "Voltage (V)", "Vbat", "Main line voltage"), voltage_v),
    ]
    decoys = [
        ("Battery Current (A)", np.round(size_a * load(-0.5), 2)),
        ("Amps", np.full(rows, 1.5)),
        ("Output current (A)", np.round(current_a * (1.5 + 2 * load(0)), 2)),
        ("Current 2 (A)", np.round(-2.5 * current_a, 2)),
        ("Battery Voltage (V)", np.round(random.normal(12.6, 0.02, rows), 2)),
        ("Volts", np.full(rows, 5.0)),
        ("Power (W)", np.round(current_a * voltage_v, 2)),
    ]
    columns = [time, current, *others, *(decoy for decoy in decoys if random.random() < 0.3)]
    names, values = zip(*(columns[index] for index in random.permutation(len(columns))), strict=True)
    lines = [",".join(map(repr, row)) for row in np.column_stack(values).tolist()]
    return np.array([time_s, current_a, voltage_v]), "\n".join([",".join(names), *lines, ""])


def test_a_disguised_log_is_read_rightly_or_refused_with_the_cause(read):
    refusals = []
    for seed in range(80):
        truth, content = disguised(np.random.default_rng(seed))
        try:
            log, _ = read(content)
        except PacktwinError as error:
            refusals.append(str(error))
            continue
        np.testing.assert_allclose([log.time_s, log.current_a, log.voltage_v], truth, atol=1e-4, err_msg=f"{seed=}")
    assert all(re.search(rf"({CAUSES}).* --(unit|column) ", refusal) for refusal in refusals)
    assert len(refusals) < 27


def counted(header, row):
    """The drive with a counter: `row` gets the time, current, voltage and charge."""
    return export(header, lambda t, i, v, c: row(t, i, v, round(COUNTED_AH[t], 5)))


def hinted(error):
    """The options that the first flag of a message stands for."""
    flag, setting = shlex.split(re.search(r"--(column|unit) ('.*?'|\w+=\w+)", str(error.value))[0])
    return {f"{flag[2:]}s": dict([setting.split("=")])}


@pytest.mark.parametrize(
    "content",
    [
        export("time,I_pack,I_charger,voltage", lambda t, i, v, c: f"{t},{i},{max(i, 0)},{v}"),
        export("time,Current,I_line,voltage", lambda t, i, v, c: f"{t},{c},{i},{v}"),
        export("time,current,Battery (V),Rail (V)", lambda t, i, v, c: f"{t},{i},7.6,{v}").replace(
            "Rail", "Rail voltage"
        ),
        export("time,current,TxBat(V),RxBt(V),VFAS(V)", lambda t, i, v, c: f"{t},{i},7.6,5.1,{v}"),
        export("time,current,Voltage,Volts,Cell 1,Cell 2", lambda t, i, v, c: f"{t},{i},{v * 0.4},{v},{v - 2},2"),
        export("time,Amps,voltage,Cell 1,Cell 2", lambda t, i, v, c: f"{t},{i},{v * 100},{v - 2},2"),
        export("time,current,voltage,Power (W)", lambda t, i, v, c: f"{t},{i * 1000},{v},{i * v}"),
        export("Time,Step,Uptime (min),current,voltage", lambda t, i, v, c: f"{t * 1000},1,{t / 60},{i},{v}"),
        export("time_s,current_a,voltage_v", lambda t, i, v, c: f"{(1.7e9 + t) * 1e6:.0f},{i},{v}"),
        export(
            "time_s,current_a,voltage_v", lambda t, i, v, c: f"2025-03-14T09:{t // 60:02.0f}:{t % 60:02.0f}Z,{i},{v}"
        ),
        export(
            "Date,Unix time,current,voltage", lambda t, i, v, c: f"2025-03-14 09:{t // 60:02.0f},{1.7e9 + t},{i},{v}"
        ),
        counted("time,current,voltage,Ah", lambda t, i, v, q: f"{t},{abs(i)},{v},{2 - q}"),
        counted("time,Current,Amps,voltage,Ah", lambda t, i, v, q: f"{t},{2 * i},{i},{v},{q}"),
        counted("timestamp,Current (A),voltage,Ah", lambda t, i, v, q: f"{t * 1e6},{i},{v},{q}"),
        counted("Time (s),current,voltage,Amp-hours", lambda t, i, v, q: f"{t},{i * 100},{v},{q}"),
    ],
    ids=lambda content: content.partition("\n")[0],
)
def test_the_rest_of_the_file_settles_what_names_leave_open(read, content):
    assert_is_the_drive(read(content)[0], temperature=False)


def test_milliseconds_are_known_by_the_charge_that_seconds_would_make(read):
    rows = [f"{row * 1000},{-1 - row // 5 % 2},{3.7 - 0.2 * (row // 5 % 2)}\n" for row in range(600)]
    log, said = read("time,current,voltage\n" + "".join(rows))
    assert log.time_s[-1] == 599
    assert 'took "time" for ms' in said
    assert "Check --unit time=" in read("time_s,current_a,voltage_v\n" + "".join(rows))[1]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (counted("Time (s),Current (A),voltage,Ah", lambda t, i, v, q: f"{t},{i * 1000},{v},{q}"), {}),
        (counted("Time (s),Current (A),voltage,Ah", lambda t, i, v, q: f"{t * 1000},{i},{v},{q}"), {}),
        (counted("Time (s),Amps,voltage,Ah", lambda t, i, v, q: f"{t},{i},{v},{q}"), {"units": {"current": "mA"}}),
        (counted("Time (s),x,y,voltage,Ah", lambda t, i, v, q: f"{t},{i * v},{i},{v},{q}"), {}),
        (export("time,current,x,y", lambda t, i, v, c: f"{t},{i},{c},{v}"), {}),
        (export("Time (s),Unix time,current,voltage", lambda t, i, v, c: f"{t / 60},{1.7e9 + t},{i},{v}"), {}),
        (export("time,current,U (V),Cell 1,Cell 2", lambda t, i, v, c: f"{t},{i},{v * 100},{v - 2},2"), {}),
    ],
    ids=range(7),
)
def test_a_refusal_names_the_flag_that_puts_it_right(read, content, options):
    with pytest.raises(PacktwinError) as error:
        read(content, **options)
    mended = {"units": {"voltage": "0.01V"}} if "=0.01V" in str(error.value) else hinted(error)
    assert_is_the_drive(read(content, **mended)[0], temperature=False)


@pytest.mark.parametrize(("fade", "charge_a"), [(1e-3, 2), (5e-5, -2)])
def test_a_capacity_that_fades_is_not_taken_for_a_counter(read, fade, charge_a):
    current_a = np.tile([-2] * 10 + [charge_a] * 10, 10)
    rows = [f"{row * 36},{amps},{3.7 + amps / 50},{3 - fade * row / 50}\n" for row, amps in enumerate(current_a)]
    log, said = read("Time (s),Current (A),voltage,Capacity (Ah)\n" + "".join(rows))
    assert list(log.current_a) == list(current_a)
    assert "times the charge" not in said


def test_a_wrong_counter_can_be_set_aside(read):
    content = counted("Time (s),Current (A),voltage,Capacity (Ah)", lambda t, i, v, q: f"{t},{i},{v},{q * 1000}")
    with pytest.raises(PacktwinError, match="--unit counter=UNIT or --column counter=none"):
        read(content)
    for options in ({"columns": {"counter": "none"}}, {"units": {"counter": "mAh"}}):
        assert_is_the_drive(read(content, **options)[0], temperature=False)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"columns": {"current": "Fan"}}, '"Fan" may not be the current: .* fits --column current=Amps'),
        ({"columns": {"voltage": "Fan"}}, '"Fan" may not be the voltage: .* fits --column voltage=Volts'),
        ({"current_sign": "discharge-positive"}, "speaks against --current-sign discharge-positive"),
    ],
)
def test_a_flag_that_the_file_contradicts_is_followed_with_a_warning(read, options, said):
    content = counted("time,Amps,Fan,Volts,Ah", lambda t, i, v, q: f"{t},{i},{2 + t / 1e4},{v},{q}")
    assert re.search(said, read(content, **options)[1])


@pytest.mark.parametrize(
    ("name", "start", "per_row", "sign"),
    [("SoC", 50, 0.1, 1), ("SoC", 50, -0.1, -1), ("Consumed Ah", -40, -0.01, -1), ("Remaining (mAh)", 900, 10, 1)],
)
@pytest.mark.parametrize("written_a", [3.6, -3.6])
def test_a_steady_current_gets_its_sign_from_a_counter(read, name, start, per_row, sign, written_a):
    rows = [f"{row * 10},{written_a},52.1,{start + per_row * row}\n" for row in range(30)]
    assert set(read(f"time,current,voltage,{name}\n" + "".join(rows))[0].current_a) == {3.6 * sign}


def test_columns_at_odds_over_the_sign_are_not_chosen_between(read):
    with pytest.raises(PacktwinError, match=r'"SoC" falls as it adds up, but the voltage rises .* --current-sign'):
        read(counted("time,current,voltage,SoC", lambda t, i, v, q: f"{t},{i},{v},{50 - 100 * q}"))


def test_a_current_without_a_sign_gets_that_of_each_run_from_the_voltage(read):
    current_a = np.repeat([0, -2, 0, 1, 0, -2], 10)
    voltage_v = 3.7 + 0.05 * current_a + np.cumsum(current_a) / 100
    rows = [f"{60 * row},{abs(current_a[row])},{voltage_v[row]:.3f}\n" for row in range(60)]
    assert list(read("time,current,voltage\n" + "".join(rows))[0].current_a) == list(current_a)


@pytest.mark.parametrize(
    ("name", "scale", "options"),
    [
        ("power_w", 1, {}),
        ("Battery Power [kW]", -1e-3, {}),
        ("sensor.shed_current_power", 1, {}),
        ("Load (W)", 1, {"columns": {"current": "Load"}}),
        ("x", 1e-3, {"columns": {"current": "x"}, "units": {"current": "kW"}}),
        ("x", 1, {"columns": {"power": "x"}}),
    ],
)
def test_a_power_serves_for_the_current_and_is_never_read_as_one(read, name, scale, options):
    log, said = read(export(f"time,{name},voltage", lambda t, i, v, c: f"{t},{i * v * scale},{v}"), **options)
    assert_is_the_drive(log, temperature=False)
    assert "over the voltage" in said


def test_a_power_is_not_lost_with_its_voltage(read):
    log, _ = read("time_s,power_w,voltage_v\n0,-100,50\n1,-100,\n2,-100,50\n")
    assert list(log.current_a) == [-2, -2, -2]


def test_watts_cannot_be_declared_amperes_nor_a_heaters_taken_for_the_batterys(read):
    content = export("time,Heating power (W),voltage", lambda t, i, v, c: f"{t},{c},{v}")
    with pytest.raises(PacktwinError, match=r"no column looks like the current.*--column power=NAME"):
        read(content)
    with pytest.raises(PacktwinError, match='is a power, and cannot be in "A"'):
        read(content, columns={"current": "2"}, units={"current": "A"})
