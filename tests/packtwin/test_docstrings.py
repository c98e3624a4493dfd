"""Every public function and class says what each of its arguments is, and in which unit."""

import inspect
import re
import typing

import pytest

import packtwin

UNITS = {
    r"_s$": r"\bseconds\b",
    r"_a$": r"\bin A\b",
    r"_v$": r"\bin V\b",
    r"_ah$": r"\bin Ah\b",
    r"_wh$": r"\bin Wh\b",
    r"_c$": "in °C",
    r"(^|_)soc($|_)": "from 0 to 1",
}
METHODS = [name for name, member in vars(packtwin.Estimator).items() if callable(member) and name[0] != "_"]
PUBLIC = {name: getattr(packtwin, name) for name in packtwin.__all__ if name != "PacktwinError"}
PUBLIC |= {f"Estimator.{name}": getattr(packtwin.Estimator, name) for name in METHODS}
PUBLIC |= {f"CustomFilter.{name}": member for name, member in vars(packtwin.CustomFilter).items() if name[0] != "_"}
PUBLIC |= {"Estimator": packtwin.Estimator.__init__, "Model.resized": packtwin.Model.resized}
PUBLIC |= {
    "Pack": packtwin.Pack.__init__,
    "Pack.step": packtwin.Pack.step,
}
PUBLIC |= {f"{name}.plot": getattr(packtwin, name).plot for name in ("Estimates", "Forecast", "Model", "Recording")}


def arguments(public):
    for name, parameter in inspect.signature(public).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from typing.get_args(parameter.annotation)[0].__annotations__
        elif name != "self":
            yield name


def described(public):
    """The docstring's entries, with those of another public name to which it refers for the rest."""
    text = inspect.getdoc(public)
    entries = {name: " ".join(said.split()) for name, said in re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", text, re.M)}
    other = re.search(r"The other \w+ are those of `(\w+)`", text)
    return (described(PUBLIC[other[1]]) if other else {}) | entries


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_described_with_its_unit(name):
    entries = described(PUBLIC[name])
    assert set(entries) == set(arguments(PUBLIC[name]))
    for argument, text in entries.items():
        for ending, unit in UNITS.items():
            assert not re.search(ending, argument) or re.search(unit, text), f"{argument}: {text}"
