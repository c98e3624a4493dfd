"""Seeded telemetry payloads, each wrong in one of the ways that real ones are."""

import json
import math

import msgpack

_REQUIRED = ["time_s", "current_a"]
_NOT_NUMBERS = [None, True, "3.7 V", "", {}, {"value": 1}, [], [1, 2], math.nan, math.inf, -math.inf, 1e300, 2**63]


def malformed(draw):
    fields = {"time_s": draw.uniform(0, 1e4), "current_a": draw.uniform(-5, 5), "voltage_v": draw.uniform(3, 4)}
    encode = draw.choice([msgpack.packb, lambda value: json.dumps(value).encode()])
    match draw.randrange(9):
        case 0:
            return draw.randbytes(draw.randrange(60))
        case 1:
            whole = encode(fields)
            return whole[: draw.randrange(len(whole))]
        case 2:
            del fields[draw.choice(_REQUIRED)]
        case 3:
            fields[draw.choice(_REQUIRED)] = draw.choice(_NOT_NUMBERS)
        case 4:
            fields = {name: [value] * 3 for name, value in fields.items()}
            column = fields[draw.choice(_REQUIRED)]
            column[1:2] = draw.choice([[], [1.0, 2.0], [draw.choice(_NOT_NUMBERS)]])
        case 5:
            fields["cell_voltages_v"] = [3.7] * 2001
        case 6:
            return encode(draw.choice([[fields], 7, "text", None]))
        case 7:
            return draw.choice([b'{"a":', b"[", b"\x81\xa1a"]) * draw.choice([20, 2000])
        case 8:
            return encode(fields) + draw.choice([b"x", encode(fields)])
    return encode(fields)
