"""Topics, payloads and their limits."""

import contextlib
import json
import random

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.twin.bus.malformed import malformed
from twin.bus import topics
from twin.bus.messages import MAX_MESSAGE_BYTES, Info, decode_frame, decode_telemetry, encode_telemetry, longest_batch
from twin.bus.profiles import period_s
from twin.errors import PacktwinError
from twin.logs.log import Samples

SAMPLE = {"time_s": 1, "current_a": -2.5, "voltage_v": 3.7}
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(2**63), 2**64 - 1) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)


@given(rows=st.integers(1, 5), cells=st.integers(0, 3), warm=st.booleans(), seed=st.integers(0, 99))
def test_telemetry_survives_msgpack_and_json_exactly(rows, cells, warm, seed):
    values = np.random.default_rng(seed).normal(size=(4 + cells, rows))
    samples = Samples(*values[:3], values[3] if warm else None, values[4:].T if cells else None)
    packed = encode_telemetry(samples, bms_soc=0.25)
    for payload in (packed, json.dumps(msgpack.unpackb(packed)).encode()):
        decoded, bms_soc = decode_telemetry(payload)
        assert bms_soc == 0.25
        for name, column in vars(samples).items():
            np.testing.assert_array_equal(getattr(decoded, name), column)


@given(st.dictionaries(st.sampled_from([*SAMPLE, "temperature_c", "cell_voltages_v", "bms_soc", "x"]), ANYTHING))
def test_any_map_gives_finite_samples_or_a_plain_refusal(fields):
    payload = msgpack.packb(SAMPLE | fields)
    try:
        samples, bms_soc = decode_telemetry(payload)
    except PacktwinError:
        with pytest.raises(PacktwinError):
            decode_frame(payload)
    else:
        columns, frame = np.array([samples.time_s, samples.current_a, samples.voltage_v]), decode_frame(payload)
        assert np.isfinite(columns[:2]).all()
        assert not np.isinf(columns).any()
        np.testing.assert_array_equal(frame.last[:3], columns[:, -1])
        assert frame.bms_soc == bms_soc


@given(rows=st.integers(0, 3), cells=st.integers(0, 3), warm=st.booleans(), flaw=ANYTHING, data=st.data())
def test_the_short_way_reads_a_message_as_the_long_way_does(rows, cells, warm, flaw, data):
    """No rows stands for a lone sample. One value, or one whole list, may be replaced by anything."""
    sample = SAMPLE | ({"temperature_c": 20} if warm else {}) | ({"cell_voltages_v": [3.5] * cells} if cells else {})
    fields = json.loads(json.dumps({name: [value] * rows for name, value in sample.items()} if rows else sample))
    holder, key = fields, data.draw(st.sampled_from([None, *fields]))
    while key is not None and type(holder[key]) is list and data.draw(st.booleans()):
        holder, key = holder[key], data.draw(st.integers(0, len(holder[key]) - 1))
    if key is not None:
        holder[key] = flaw

    def read(**more):
        try:
            frame = decode_frame(msgpack.packb(fields | more))
        except PacktwinError as error:
            return str(error)
        return [None if value is None else float(value) for value in frame.last], *frame[1:]

    np.testing.assert_equal(read(), read(unknown="which makes it take the long way"))


def test_every_seeded_malformed_payload_is_refused():
    draw = random.Random(0)
    for _ in range(5000):
        payload = malformed(draw)
        for decode in (decode_telemetry, decode_frame):
            with pytest.raises(PacktwinError):
                decode(payload)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"note": "x" * MAX_MESSAGE_BYTES}, "limit is 2,000,000"),
        ({name: [1] * 10_001 for name in SAMPLE}, "1 to 10,000 samples"),
        ({"cell_voltages_v": [3.7] * 2001}, "1 to 2,000"),
        ({"extra": json.loads("[" * 8 + "]" * 8)}, "nested more than 8"),
        ({"time_s": 1.7e21}, "beyond"),
        ({"voltage_v": [3.7]}, "one value for each"),
    ],
)
def test_past_a_limit_the_refusal_names_it(change, said):
    with pytest.raises(PacktwinError, match=said):
        decode_telemetry(json.dumps(SAMPLE | change).encode())


def test_what_is_optional_may_be_null_unknown_or_wrong_without_costing_the_sample():
    fields = SAMPLE | {"temperature_c": None, "cell_voltages_v": [3.7, None], "bms_soc": 80, "gps": {"at": [1, 2]}}
    samples, bms_soc = decode_telemetry(b"\xef\xbb\xbf" + json.dumps(fields).encode() + b"\r\n")
    assert (samples.current_a[0], samples.temperature_c, bms_soc) == (-2.5, None, None)
    np.testing.assert_array_equal(samples.cell_voltages_v, [[3.7, np.nan]])


@pytest.mark.parametrize("cells", [1, 96, 2000])
def test_the_longest_batch_fits_in_a_message(cells):
    def filled(rows):
        return Samples(*np.full((4, rows), 0.1), np.full((rows, cells), 0.1))

    rows = longest_batch(filled(1))
    assert len(decode_telemetry(encode_telemetry(filled(rows), 0.5)).samples) == rows


def test_info_keeps_what_it_knows_and_ignores_the_rest():
    info = Info.decode(b'{"model": "a123-lfp", "series": 4.0, "capacity_ah": 100, "colour": "red"}')
    assert json.loads(info.encode()) == {"model": "a123-lfp", "series": 4, "capacity_ah": 100}
    assert Info.decode(b"") == Info()


@pytest.mark.parametrize(
    "fields", [{"series": 0}, {"series": True}, {"series": 1.5}, {"capacity_ah": "9"}, {"profile": "x"}, {"model": 3}]
)
def test_bad_info_is_refused_by_the_name_of_its_field(fields):
    with pytest.raises(PacktwinError, match=f"^{next(iter(fields))}: "):
        Info.decode(json.dumps(fields).encode())


def test_a_profile_is_a_name_or_a_period():
    names = ("bms-10ms", "bms-100ms", "bms-1s", "telematics-5s", "250ms", "1.5s")
    assert [period_s(name) for name in names] == [0.01, 0.1, 1, 5, 0.25, 1.5]
    for wrong in ("0ms", "5", "-1s", "1e9s", "99999s"):
        with pytest.raises(PacktwinError):
            period_s(wrong)


@given(group=st.text(max_size=4), battery=st.text(max_size=4))
def test_a_name_is_refused_or_comes_back_from_its_topic(group, battery):
    with contextlib.suppress(PacktwinError):
        assert topics.parse(topics.topic(group, battery, "soc")) == (group, battery, "soc")


@pytest.mark.parametrize("name", ["", "a/b", "+", "#", "a\0", "a\n", "\x1b[2J", "x" * 129])
def test_a_name_cannot_reach_another_topic_or_a_terminal(name):
    with pytest.raises(PacktwinError):
        topics.topic("default", name, "soc")
    assert topics.parse(f"packtwin/v1/default/{name}/soc") is None


def test_a_nodes_topic_is_not_a_batterys():
    assert topics.parse_node(topics.node_topic("roof")) == "roof"
    assert topics.parse("packtwin/v1/_nodes/roof/soc") is None
    assert topics.parse_node("packtwin/v1/default/roof") is None
