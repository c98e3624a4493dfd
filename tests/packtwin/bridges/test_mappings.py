import codecs
import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packtwin.bridges.joining import PeriodicJoiner
from packtwin.bridges.mapping import BUILT_IN, load_mapping
from packtwin.bridges.payloads import MAX_PAYLOAD_BYTES, Decoder
from tests import ROOT
from tests.packtwin.bridges.emulated import LOGGERS
from twin.errors import PacktwinError

PREFIXES = {"ovms": "ovms/me/car", "batmon": "jk", "battery-emulator": "BE", "victron": "N/abc123/battery/512"}
CUSTOM = """
[current_a]
topic = "shed/bms"
path = "pack.current[1]"
scale = 0.001
positive_on = "discharge"

[voltage_v]
topic = "shed/bms"
path = "pack.V"

[temperature_c]  # °C from kelvin
topic = "shed/kelvin"
offset = -273.15
"""


def decoder_of(kind):
    return Decoder(load_mapping(BUILT_IN / f"{kind}.toml").under(PREFIXES[kind]))


def decoded(decoder, topic, payload):
    readings = decoder.decode(topic, payload)
    return None if readings is None else {str(reading.quantity): list(reading.values) for reading in readings}


@pytest.fixture
def custom(tmp_path):
    def load(text):
        path = tmp_path / "logger.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_mapping(path)

    return load


@pytest.mark.parametrize(
    ("kind", "topic", "payload", "expected"),
    [
        ("ovms", "metric/v/b/current", b"58.25", {"current_a": [-58.25]}),
        ("ovms", "metric/v/b/current", b"", {"current_a": []}),
        ("ovms", "metric/v/b/soc", b"50", {"bms_soc": [0.5]}),
        ("ovms", "metric/v/b/c/voltage", b"4.105,4.095,4.1", {"cell_voltages_v": [4.105, 4.095, 4.1]}),
        ("ovms", "metric/v/b/c/voltage", b"[4.105, 4.095]", {"cell_voltages_v": [4.105, 4.095]}),
        ("ovms", "metric/v/b/c/voltage", b"4.105,,4.1", {"cell_voltages_v": []}),
        ("ovms", "metric/m/monotonic", b"8123", {}),
        ("ovms", "metric/v/b/12v/voltage", b"12.6", None),
        ("batmon", "soc/current", b"-3.5", {"current_a": [3.5]}),
        ("batmon", "cell_voltages/12", b"3.301", {"cell_voltages_v": [3.301]}),
        ("batmon", "cell_voltages/delta", b"0.012", None),
        ("batmon", "cell_voltages/max_index", b"3", None),
        (
            "battery-emulator",
            "info",
            b'{"SOC":90,"SOC_real":75,"temperature_min":18,"temperature_max":20,'
            b'"battery_current":-2.5,"battery_voltage":371.2}',
            {"current_a": [-2.5], "voltage_v": [371.2], "temperature_c": [18, 20], "bms_soc": [0.75]},
        ),
        ("battery-emulator", "info", b'{"bms_status":"FAULT"}', None),
        ("battery-emulator", "spec_data", b'{"cell_balancing":[false]}', None),
        ("victron", "Dc/0/Current", b'{"value": 1.5}', {"current_a": [1.5]}),
        ("victron", "Dc/0/Current", b'{"value": 0}', {"current_a": [0.0]}),
        ("victron", "Dc/0/Current", b'{"value": null}', {"current_a": []}),
        ("victron", "Dc/0/Voltage", b"", {"voltage_v": []}),
    ],
)
def test_each_logger_is_read_in_its_own_units_and_sign(kind, topic, payload, expected):
    assert decoded(decoder_of(kind), f"{PREFIXES[kind]}/{topic}", payload) == expected


@pytest.mark.parametrize(
    "payload", [b"12,5", b"true", b"[1, 2]", b'{"A": 1}', b"\xff\xfe", b"1" * (MAX_PAYLOAD_BYTES + 1)], ids=len
)
def test_a_current_that_is_no_number_is_refused(payload):
    with pytest.raises(PacktwinError):
        decoder_of("batmon").decode("jk/soc/current", payload)


JSON_LIKE = st.lists(
    st.sampled_from(['{"value":', '{"cell_voltages":', "[", "]", "}", ",", "1e308", "-1", '"inf"', "null"])
)


@given(st.binary() | JSON_LIKE.map(lambda pieces: "".join(pieces).encode()))
def test_any_payload_gives_finite_readings_or_a_plain_refusal(payload):
    for kind, topic in [("victron", "Dc/0/Current"), ("battery-emulator", "spec_data"), ("batmon", "temperatures/1")]:
        try:
            readings = decoder_of(kind).decode(f"{PREFIXES[kind]}/{topic}", payload)
        except PacktwinError:
            continue
        assert all(abs(value) < float("inf") for reading in readings or [] for value in reading.values)


@pytest.mark.parametrize(
    ("prefix", "root"), [("N/abc123/battery/512/", ""), ("victron/N/abc123/battery/512", "victron/")]
)
def test_victron_is_asked_on_the_topics_of_its_portal(prefix, root):
    requests = load_mapping(BUILT_IN / "victron.toml").under(prefix).request
    assert [request.topic for request in requests] == [
        f"{root}R/abc123/keepalive",
        f"{root}R/abc123/battery/512/Dc/0/Current",
    ]


@pytest.mark.parametrize("prefix", [None, "abc123", "N/abc123", "N/+/battery/512", "", "N/a\0/battery/1"])
def test_a_prefix_that_does_not_fit_is_refused_with_an_example(prefix):
    with pytest.raises(PacktwinError, match="N/abc123/battery/512"):
        load_mapping(BUILT_IN / "victron.toml").under(prefix)


def test_a_prefix_is_taken_as_text():
    decoder = Decoder(load_mapping(BUILT_IN / "batmon.toml").under("a.(b){prefix}"))
    assert decoded(decoder, "a.(b){prefix}/soc/total_voltage", b"13") == {"voltage_v": [13.0]}
    assert decoded(decoder, "ax(b){prefix}/soc/total_voltage", b"13") is None


@pytest.mark.parametrize(
    "saved",
    [CUSTOM.encode(), codecs.BOM_UTF8 + CUSTOM.encode(), CUSTOM.replace("\n", "\r\n").encode("utf-16")],
    ids=len,
)
def test_a_custom_mapping_follows_paths_and_applies_scale_offset_and_sign(custom, saved):
    decoder = Decoder(custom(saved).under(None))
    assert decoder.filters == ["shed/bms", "shed/kelvin"]
    payload = b'{"pack": {"current": [7, 2500], "V": "26.4"}}'
    assert decoded(decoder, "shed/bms", payload) == {"current_a": [-2.5], "voltage_v": [26.4]}
    assert decoded(decoder, "shed/kelvin", b"293.15") == {"temperature_c": [pytest.approx(20.0)]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CUSTOM.replace("scale", "scael"), 'Did you mean "scale"?'),
        (CUSTOM.replace("[current_a]", "[current]"), 'Did you mean "current_a"?'),
        (CUSTOM.replace("0.001", "0"), "scale of zero"),
        (CUSTOM.replace("shed/kelvin", "shed/#"), "wildcards"),
        (CUSTOM.replace("shed/kelvin", "shed/{probe}"), "has {probe}"),
        (CUSTOM.replace("shed/bms", "shed/{n}"), "only temperature_c and cell_voltages_v"),
        ("period_s = 120\n" + CUSTOM, "timeout_s (60) must be longer than period_s (120)"),
        ("format = 2\n" + CUSTOM, "format = 2"),
        ("", '"current_a" is missing'),
    ],
    ids=lambda text: text[-24:],
)
def test_a_wrong_mapping_is_refused_with_its_cause(custom, text, message):
    with pytest.raises(PacktwinError, match=re.escape(message)):
        custom(text)


def test_the_mapping_in_the_manual_works(custom):
    page = (ROOT / "docs" / "mappings.md").read_text("utf-8")
    decoder = Decoder(custom(re.search("```toml\n(.*?)```", page, re.DOTALL)[1]).under("shed/bms"))
    payload = b'{"pack": {"current_mA": 1500, "voltage": 13.2}}'
    assert decoded(decoder, "shed/bms/state", payload) == {"current_a": [-1.5], "voltage_v": [13.2]}
    assert decoded(decoder, "shed/bms/cell/0", b"3.3") == {"cell_voltages_v": [3.3]}


@pytest.mark.parametrize(("kind", "logger"), list(zip(PREFIXES, LOGGERS, strict=True)))
def test_a_mapping_of_the_first_release_reads_its_logger_as_it_did(kind, logger):
    decoder = Decoder(load_mapping(Path(__file__).with_name("format_1") / f"{kind}.toml").under(logger.prefix))
    found = {}
    for topic, payload in logger().report(0, -12.5, 371.2, 21.0, 0.64):
        found |= decoded(decoder, topic, payload.encode()) or {}
    assert (found["current_a"], found["voltage_v"], found["bms_soc"]) == ([-12.5], [371.2], [0.64])


def test_a_power_an_age_and_a_bad_temperature_in_one_payload(custom):
    tables = {"power_w": "W", "voltage_v": "V", "temperature_c": "T", "data_age_s": "age"}
    text = "".join(f'[{name}]\ntopic = "bms"\npath = "{path}"\n' for name, path in tables.items())
    mapping = custom(text.replace('"W"', '"W"\npositive_on = "discharge"')).under(None)
    decoder, joiner = Decoder(mapping), PeriodicJoiner(5, 60, True, mapping.rules)
    payloads = [(100, 50, 20, 0), (100, "n/a", {}, 1), (100, 40, 20, 61), (-80, 40, "err", 0)]
    samples = []
    for n, values in enumerate(payloads):
        readings = decoder.decode("bms", json.dumps(dict(zip(tables.values(), values, strict=True))).encode())
        samples += joiner.take(5.0 * n, readings) + joiner.finish()
    assert [(got.time_s, got.current_a, got.temperature_c) for got in samples] == [
        (0, -2, 20),
        (5, -2, None),
        (15, 2, None),
    ]
    assert "temperature_c should be a number" in decoder.fault
