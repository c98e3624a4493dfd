"""What each value of an option means, in a section of its own at the end of --help.

The names stand here a second time, so that --help imports no compiled code. A test holds them to their catalogues.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

_Run = TypeVar("_Run", bound=Callable[..., Any])

FAMILIES = {
    "lfp": "The family of lithium iron phosphate cells.",
    "nmc": "The family of all oxide cells of about 4.2 V. nca and lco mean the same.",
    "other": "The family of any other chemistry. It needs --full-v and --empty-v.",
}
BUNDLED_MODELS = {
    "a123-lfp": "A bundled model of one A123 LFP cell.",
    "bmw-i3-pack": "A bundled model of a BMW i3's battery, 96 cells in series.",
    "panasonic-18650pf": "A bundled model of one Panasonic 18650PF cell.",
}
MODELS = FAMILIES | BUNDLED_MODELS
PRESETS = {
    "cell": "One Panasonic 18650PF cell of 3 Ah.",
    "module": "A123 LFP cells, 12 in series and 5 in parallel.",
    "pack": "Ten such modules in series.",
    "car": "A BMW i3's battery, 96 cells in series.",
    "house": "A day of solar panels and a household, on 16 LFP cells of 200 Ah.",
}
FILTERS = {
    "rbpf": "A Rao-Blackwellised particle filter that also finds the capacity, the resistance and the current "
    "sensor's offset. The others are for comparison.",
    "coulomb": "Coulomb counting, from one voltage if the start is unknown.",
    "imm": "Interacting multiple models: a Kalman filter for each regime.",
    "ekf": "An extended Kalman filter of the SoC alone. It and the next four need a circuit model.",
    "cdkf": "A central-difference Kalman filter of the SoC, the capacity and the resistance.",
    "bootstrap": "A bootstrap particle filter of the same three.",
    "imprecise": "As bootstrap, with resistances that are known only to within a band.",
    "auxiliary": "As bootstrap, but it looks ahead at the new voltage before it resamples.",
    "firmware": "The C that `packtwin export` writes for a BMS. It needs a C compiler.",
}
CUSTOM_FILTERS = {
    "MODULE:CLASS": "Your own subclass of packtwin.CustomFilter, from the working folder or the Python path.",
    "FILE.py:CLASS": "The same, from a file anywhere.",
}
CONDITIONS = {
    "known": "The filter is told the SoC at the log's start.",
    "cold": "It is told nothing, and joins at the start, a quarter and half of the way through.",
    "field": "As cold, with poor sensors: a current that is off by 1 % and 0.02 C, and noise.",
}
PROFILES = {
    "bms-10ms": "A sample, and so an answer, every 10 ms: the fast cycle of a BMS.",
    "bms-100ms": "One every 100 ms.",
    "bms-1s": "One every second.",
    "telematics-5s": "One every 5 s, as a vehicle's telematics unit sends them.",
}
LOGGERS = {
    "ovms": "An Open Vehicle Monitoring System module.",
    "batmon": "A Bluetooth BMS that batmon reads.",
    "battery-emulator": "A car's battery behind Battery-Emulator.",
    "victron": "A battery monitor or BMS on a Victron GX device.",
    "esphome": "A JK, JBD or Daly BMS that ESPHome reads.",
    "opendtu": "A battery behind OpenDTU-OnBattery.",
    "homeassistant": "Any sensors of Home Assistant, by its mqtt_statestream.",
}

KINDS = {
    "circuit": "An equivalent circuit, with tables over the SoC and the temperature. Choose it for real use.",
    "linear": "The papers' switching model, with a straight line for each regime. It is for study.",
}
METHODS = {
    "reference": "Either kind, from the SoC at every sample.",
    "2rc": "A circuit of two RC branches and one regime, by least squares.",
    "mcem": "A linear model from each log's first SoC alone, by Monte Carlo expectation-maximisation (EM).",
    "mcem-map": "As mcem, with a prior on the parameters.",
    "gibbs": "A linear model by particle Gibbs sampling, with an interval for each parameter.",
}
OCV_MODELS = {
    "table": "The open-circuit voltage (OCV) is a table over the SoC.",
    "combined+3": "It follows Ahmed's formula, on a scaled SoC.",
}
CRITERIA = {
    "bic": "The Bayesian information criterion.",
    "aic": "Akaike's information criterion, which tends to choose more regimes.",
    "slope": "The slope heuristics, which read a parameter's penalty from the largest models. It needs "
    "--max-regimes of 4 or more.",
    "cv": "Cross-validation between the two halves of each log.",
    "cv-odd-even": "Cross-validation between the odd and the even samples.",
}
STARTS = {
    "nested": "Grow from one regime, by splitting one at a time.",
    "independent": "Draw every regime's line at random, around the line of all the data.",
}

CURRENT_SIGNS = {
    "charge-positive": "The file's current is above zero on charge, as packtwin's is.",
    "discharge-positive": "It is above zero on discharge, and is reversed as it is read.",
}
DECIMAL_MARKS = {"point": "Three and a half is written 3.5.", "comma": "Three and a half is written 3,5."}
DATE_ORDERS = {"day-first": "01/02/2025 is the first of February.", "month-first": "It is the second of January."}
TIMES_BACKWARDS = {
    "sort": "Sort the rows by their time.",
    "join": "Keep their order, and join the pieces end to end, one usual interval apart.",
}


class ExplainedOption(click.Option):
    """An option with the `meanings` of its values. Without a `metavar`, it takes no others."""

    def __init__(self, *declarations: Any, meanings: Mapping[str, str], **settings: Any) -> None:
        if "metavar" not in settings:
            settings["type"] = click.Choice(list(meanings))
        super().__init__(*declarations, **settings)
        self.meanings = meanings


def explained_option(*names: str, meanings: Mapping[str, str], **settings: Any) -> Callable[[_Run], _Run]:
    """A decorator that adds an ExplainedOption to an ExplainingCommand."""
    return click.option(*names, cls=ExplainedOption, meanings=meanings, **settings)


class ExplainingCommand(click.Command):
    """A command whose help ends with the meanings of its options' values."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for option in self.params:
            if isinstance(option, ExplainedOption):
                with formatter.section(f"Values of {option.opts[0]}"):
                    formatter.write_dl(list(option.meanings.items()))
