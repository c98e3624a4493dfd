"""The words of column names, as cyclers, loggers and people write them. All are in lower case."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _words("time times timestamp timestamps datetime date duration zeit dauer datum temps tiempo 时间 日期")
CURRENT = _words("current curr cur amp amps ampere amperes amperage mamps strom courant corriente 电流")
VOLTAGE = _words("voltage voltages volt volts vol mvolts potential ecell spannung tension voltaje 电压")
TEMPERATURE = _words("temperature temperatures temp temps temperatur temperatura température thermocouple 温度")
SOC = _words("soc ladezustand")
SPEED = _words("speed velocity geschwindigkeit")
POWER = _words("power leistung")
CELL = _words("cell cells zelle zell stage group brick")
MODE = _words("mode md state status command type name zustand 状态")

NEUTRAL = _words("measured meas actual act value in deg degree degrees data log logged inst instant mean avg average")
"""Words that change nothing."""
AVERAGED = _words("mean avg average")

BATTERY = _words("battery batt bat batterie akku pack hv bms total terminal module main string stack sum traction ess")
BATTERY |= _words("tot bcell")
"""Words that say that a measurement is the whole battery's."""

WHOLE_TEST = _words("test total prog program programm run elapsed uptime since start gesamt 总 测试")
CALENDAR = _words("date datetime datum stamp timestamp timestamps unix epoch real absolute abs utc local system dpt")
CALENDAR |= _words("clock and of day iso stempel uhr 日期 绝对")
STEP = _words("step relative rel schritt 相对 工步")

ON_THE_BATTERY = _words("surface skin case can body aux sensor probe ntc mid positive negative ch channel t tc")
AROUND_THE_BATTERY = _words("ambient amb chamber environment env room umgebung")
AIR = AROUND_THE_BATTERY | _words("air outdoor outside dry bulb drybulb luft lufttemperatur außen aussen")
EXTREME = _words("min max minimum maximum lowest highest low high")
REFERENCE = _words("ref reference true truth real")

CHARGE = _words("charge charging chg chrg cha")
DISCHARGE = _words("discharge discharging dchg dischg dsg dch dis")

COUNTER = _words("capacity capa cap kapazität ladung 容量")
FILLS = _words("charged remaining remain left")
DRAINS = DISCHARGE | _words("discharged used consumed drawn")
NOT_COUNTED = _words(
    "full design nominal rated installed soh health max min limit set last g kg cm spec specific dq load"
)
NOT_COUNTED |= _words("true estimated learned usable low high")
"""Words that make a capacity something other than a running count of the battery's charge."""

NOT_A_MEASUREMENT = EXTREME | _words(
    "limit lim set setpoint target requested request demand control cmd nominal rated range cutoff end start delta "
    "diff difference offset error err fault alarm flag status state mode step cycle index id count density cm rate "
    "dt dq dv di ocv open estimated predicted allowed available gassing break hour hours hr capacity energy std "
    "grenzwert sollwert"
)
ANOTHER_DEVICE = _words("motor heater heating aircon inverter phase fan pump solar pv grid ac lv aux auxiliary ece")
ANOTHER_DEVICE |= _words("auxillary")  # as lists of PIDs spell it
CONVERTER = _words("mppt multiplus quattro")
"""A device on the battery's terminals. The voltage answers its current, which may yet be only a part of the whole."""
TOTALS = _words("total totals sum summe gesamt average mean")
"""How a spreadsheet's last row begins."""

KNOWN = frozenset[str]().union(
    *(TIME, CURRENT, VOLTAGE, TEMPERATURE, SOC, SPEED, POWER, CELL, MODE, NEUTRAL, BATTERY, WHOLE_TEST, CALENDAR, STEP),
    *(ON_THE_BATTERY, AROUND_THE_BATTERY, EXTREME, REFERENCE, CHARGE, DISCHARGE, NOT_A_MEASUREMENT, ANOTHER_DEVICE),
    {"ewe", "charger"},
)
