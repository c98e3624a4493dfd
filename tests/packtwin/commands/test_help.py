"""What `--help` says, for every command."""

import dataclasses
import subprocess
import sys
from typing import get_args

import click
import pytest
from click.testing import CliRunner

from estimator.filters.catalogue import NAMES
from estimator.learning import catalogue
from estimator.learning.learner import OCV_MODELS
from estimator.learning.linear.methods import DEFAULT_STARTS
from estimator.learning.linear.starts import STARTS
from estimator.learning.selection import CRITERIA
from estimator.node.settings import NodeSettings
from estimator.scoring import CONDITIONS
from packtwin import glossary
from packtwin.bridges.mapping import built_in_names
from packtwin.cli import main
from simulator.planning import PRESETS
from twin.bus.profiles import PROFILES
from twin.logs.reading import choices
from twin.models.model_file import FAMILIES, bundled_names


def walk(group, *words):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield " ".join([*words, name]), command
        if isinstance(command, click.Group):
            yield from walk(command, *words, name)


COMMANDS = dict(walk(main))


def options_of(name):
    return {option.opts[0]: option for option in COMMANDS[name].params if isinstance(option, click.Option)}


def explained(name, flag):
    """Each value under a flag's heading in the printed help, and what is said of it."""
    printed = CliRunner().invoke(main, [*name.split(), "--help"], terminal_width=1000).output
    section = printed.partition(f"Values of {flag}:\n")[2].partition("\n\n")[0]
    return dict(line.split(maxsplit=1) for line in section.splitlines())


def is_sentence(text):
    text = (text or "").partition("  [")[0]
    return len(text.split()) >= 3 and text.endswith(".")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_and_each_of_its_choices_is_explained(name):
    assert is_sentence(COMMANDS[name].help.strip().splitlines()[0])
    for flag, option in options_of(name).items():
        assert is_sentence(option.help), flag
        if isinstance(option.type, click.Choice):
            meanings = explained(name, flag)
            assert list(meanings) == list(option.type.choices), flag
            assert all(map(is_sentence, meanings.values())), flag


@pytest.mark.parametrize("name", [name for name in COMMANDS if "--model" in options_of(name)])
def test_the_families_and_bundled_models_are_named_wherever_a_model_is_taken(name):
    meanings, unusable = explained(name, "--model"), {"other"} if name == "simulate" else set()
    assert set(meanings) == {*FAMILIES.values(), *bundled_names()} - unusable
    assert all(alias in meanings[family] for alias, family in FAMILIES.items() if alias != family)


def test_relearning_names_the_bundled_models():
    assert list(explained("fit", "--from")) == bundled_names()


@pytest.mark.parametrize(
    ("meanings", "names"),
    [
        (glossary.PRESETS, PRESETS),
        (glossary.FILTERS, NAMES),
        (glossary.CONDITIONS, CONDITIONS),
        (glossary.PROFILES, PROFILES),
        (glossary.LOGGERS, built_in_names()),
        (glossary.KINDS, catalogue.METHODS),
        (glossary.METHODS, catalogue.METHOD_NAMES),
        (glossary.OCV_MODELS, OCV_MODELS),
        (glossary.CRITERIA, CRITERIA),
        (glossary.STARTS, STARTS),
        (glossary.CURRENT_SIGNS, get_args(choices.CurrentSign)),
        (glossary.DECIMAL_MARKS, get_args(choices.DecimalMark)),
        (glossary.DATE_ORDERS, get_args(choices.DateOrder)),
        (glossary.TIMES_BACKWARDS, get_args(choices.TimeBackwards)),
    ],
)
def test_the_choices_are_those_that_exist(meanings, names):
    assert set(meanings) == set(names)


def test_the_defaults_are_those_that_hold():
    fit, node = options_of("fit"), options_of("node")
    shown = [fit[flag].show_default for flag in ("--max-regimes", "--starts", "--criterion")]
    assert shown == [str(catalogue.DEFAULT_MAX_REGIMES), str(DEFAULT_STARTS), CRITERIA[0]]
    settings = dataclasses.asdict(NodeSettings())
    for option in (node["--max-batteries"], node["--filter"]):
        assert option.default == settings[option.name]


def test_no_command_s_help_waits_for_numba_or_scipy():
    code = f"""
import sys
from packtwin.cli import main
for name in {list(COMMANDS)}:
    main([*name.split(), "--help"], standalone_mode=False)
    assert not {{"numba", "scipy"}} & sys.modules.keys(), name
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Usage:") == len(COMMANDS)


def test_the_first_help_names_the_families_and_the_bundled_models():
    printed = CliRunner().invoke(main, ["--help"]).output
    assert [name for name in (*FAMILIES, *bundled_names()) if name not in printed.split()] == []
