"""The text of an export: packtwin.h, the filter in packtwin.c, and the model in packtwin_model.c."""

import re
import textwrap
from importlib.resources import files
from string import Template

import numpy as np

from estimator.filters.firmware.parameters import NUMBERS, STATES, TABLES, Parameters, Singles, Variant, variant_of
from estimator.filters.firmware.tuning import MEANINGS, Tuning
from twin.models.model import Model

_MOST_COMMENTED = 1000  # characters of a name or a credit
_WIDTH = 120


def part(name: str) -> str:
    """One of the files in the folder `c`."""
    return files(__package__).joinpath("c", name).read_text(encoding="ascii")


def filter_sources(variant: Variant, room: int) -> dict[str, str]:
    """The files that every model of a variant shares, with room for so many particles."""
    members = [_member(f"{kind} {name}", said) for name, (kind, said) in NUMBERS.items()]
    members += [_member(f"const float *{name}", said) for name, said in TABLES.items()]
    header = Template(part("packtwin.h")).substitute(
        particles=room,
        states=STATES[variant],
        tuning="\n".join(_member(f"float {name}", MEANINGS[name]) for name in Tuning._fields),
        parameters="\n".join(members),
    )
    model = "linear" if variant == "linear" else "circuit"
    sections = ("arithmetic", "gaussian", model, "correction", "charger", "stepping", "saving")
    return {"packtwin.h": header, "packtwin.c": "\n".join(part(f"{name}.c") for name in sections)}


def sources(model: Model, parameters: Parameters) -> dict[str, str]:
    """Each file's name and text."""
    size = f"{model.capacity_ah:g} Ah and {model.series} in series"
    about = [f"A {model.kind} model of a battery of {size}, for packtwin.c. Written by `packtwin export`.", ""]
    for label, text in (("Name", model.name), ("Credit", model.credit)):
        about += textwrap.wrap(f"{label}: {_as_comment(text)}", _WIDTH - 3) if text else []
    lines = ["/*", *(f" * {line}".rstrip() for line in about), " */", '#include "packtwin.h"', ""]
    for name, table in parameters.tables.items():
        lines += [f"/* {name}: {TABLES[name]} */", f"static const float {name}[{table.size}] = {{"]
        lines += [*_rows(table, parameters), "};", ""]
    lines.append("const packtwin_parameters packtwin_model = {")
    for name, value in parameters.numbers.items():
        literal = {"float": _literal(value), "int": f"{value}", "unsigned": f"{int(value):#010x}u"}[NUMBERS[name][0]]
        lines.append(f"    .{name} = {literal},")
    lines += [f"    .{name} = {name}," for name in parameters.tables]
    lines += ["    .tuning = {", *(f"        .{n} = {_literal(v)}," for n, v in parameters.tuning._asdict().items())]
    lines += ["    },", "};", ""]
    room = int(parameters.numbers["particles"])
    return filter_sources(variant_of(model), room) | {"packtwin_model.c": "\n".join(lines)}


def _member(declaration: str, comment: str) -> str:
    return f"    {declaration}; /* {comment} */" if comment else f"    {declaration};"


def _rows(table: Singles, parameters: Parameters) -> list[str]:
    lines = []
    if table.ndim == 3:
        for temperature_c, rows in zip(parameters.tables["temperatures_c"], table, strict=True):
            lines += [f"    /* {temperature_c:g} degrees Celsius */", *_rows(rows, parameters)]
        return lines
    return [_wrapped(" ".join(f"{_literal(value)}," for value in row)) for row in np.atleast_2d(table)]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent="    ", subsequent_indent="        ", break_on_hyphens=False)


def _literal(value: float) -> str:
    """The shortest that gives the same single."""
    return f"{np.float32(value)!s}f"


def _as_comment(text: str) -> str:
    """Plain ASCII that cannot end the comment, open another, join lines or form a trigraph."""
    return re.sub(
        r"[^ -~]|[*\\]|(?<=\?)\?",
        lambda found: " " if found[0].isspace() else f"<U+{ord(found[0]):04X}>",
        text[:_MOST_COMMENTED],
    )
