"""Fit the estimator's priors and noise levels, or test its rules.

    python -m scripts.tune search FOLDER... [--only CONSTANT...] [--rounds N]
    python -m scripts.tune ablate FOLDER... [--only RULE...]

`search` is an evolution strategy. In each round it draws batteries, each folder as often as another, and tries every
one with its own random step on all the constants and with the opposite step. So a round costs two runs for a battery,
however many constants there are. The constants are drawn back towards those in the source, so that one which the
batteries say nothing of stays. Copy the result into the source, and confirm it on batteries that were not given.

`ablate` switches off each rule of scripts/rules.py in turn, and prints what that does to each folder's loss.

A folder is one of `benchmarks.unseen`, or the data of a bundled model under its name. Of that, `search` reads `train/`
and `aged/`, and `ablate` reads `test/` and `aged/`. scripts/trials.py has the loss, and says how constants are named.
"""

import argparse
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from scripts.rules import RULES
from scripts.trials import DEFAULTS, Trial, Values, trials_of
from twin.arrays import Floats
from twin.errors import PacktwinError

_PARTS = {"ablate": ("test", "aged"), "search": ("train", "aged")}
_PAIRS, _STEP, _RATE, _PULL = 40, 0.35, 0.4, 0.01  # in a round; and in logarithms, or in log-odds for a chance
_SLOWING = 10.0  # rounds, after which the steps shorten, so that the search comes to rest
_AVERAGED = 0.1  # each round's share of the result
_MOST_CHANGE = 1.0  # of a loss, so that no one battery steers a round
_SHARES = ("chance", "correlation", "carry", "tempering", "pace")  # the endings of constants that lie from 0 to 1
_FIXED = (
    "_capacity",
    "health",
    "_soc",
    "told_sd",
    "told_wrong_chance",
    "_rate",
    "near",
    "settled_s",
    "_jump",
    "adrift_charge",
)
"""These are facts, or are set for faults and for starts that the folders hardly have."""


def moved(value: float, step: float, is_share: bool) -> float:
    """A constant after a step in its logarithm, or in its log-odds if it is a share below 1."""
    if is_share and value < 1:
        return 1 / (1 + (1 / value - 1) * math.exp(-step))
    return value * math.exp(step)


def search(folders: Sequence[Sequence[Trial]], names: Sequence[str], rounds: int, jobs: int) -> Iterator[Values]:
    """The best values so far, after each round."""
    random, steps, averaged = np.random.default_rng(0), np.zeros(len(names)), np.zeros(len(names))

    def values_at(place: Floats) -> Values:
        return {
            name: moved(DEFAULTS[name], step, name.endswith(_SHARES))
            for name, step in zip(names, place.tolist(), strict=True)
        }

    def change(trial: Trial, way: Floats, number: int) -> float:
        return trial(values_at(steps + _STEP * way), number) - trial(values_at(steps - _STEP * way), number)

    with ThreadPoolExecutor(jobs) as pool:
        for done in range(rounds):
            drawn = [folders[pair % len(folders)] for pair in range(done * _PAIRS, (done + 1) * _PAIRS)]
            trials = [folder[random.integers(len(folder))] for folder in drawn]
            ways = random.choice([-1.0, 1.0], (_PAIRS, len(names)))
            changes = np.array([*pool.map(change, trials, ways, random.integers(1000, size=_PAIRS).tolist())])
            changes = _MOST_CHANGE * np.tanh(np.nan_to_num(changes) / _MOST_CHANGE)
            slopes = (changes @ ways) / (_PAIRS * (np.sqrt(np.mean(changes**2)) + 1e-9))
            steps -= (_RATE * slopes + _PULL * steps) / math.sqrt(1 + done / _SLOWING)
            averaged += max(_AVERAGED, 1 / (done + 1)) * (steps - averaged)
            yield values_at(averaged)


def ablate(folders: Mapping[str, Sequence[Trial]], rules: Mapping[str, Values], jobs: int) -> Iterator[str]:
    """The lines of a table of each folder's change of loss in per cent, with its standard error over the batteries."""

    def losses(trials: Sequence[Trial], values: Values) -> Floats:
        with ThreadPoolExecutor(jobs) as pool:
            return np.array([*pool.map(lambda number: trials[number](values, number), range(len(trials)))])

    usual = {name: losses(trials, {}) for name, trials in folders.items()}
    yield f"| without | {' | '.join(folders)} |\n|---|{'--:|' * len(folders)}"
    for rule, off in rules.items():
        changes = [100 * (losses(trials, off) - usual[name]) / usual[name].mean() for name, trials in folders.items()]
        cells = (f"{one.mean():+.1f} ± {one.std() / len(one) ** 0.5:.1f}" if one.any() else "same" for one in changes)
        yield f"| {rule} | {' | '.join(cells)} |"


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table, or the values after each round."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=_PARTS)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these rules, or these constants")
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args(arguments)
    if unknown := set(options.only or ()) - set(DEFAULTS if options.job == "search" else RULES):
        sys.exit(f"there is no {'constant' if options.job == 'search' else 'rule'} {', '.join(sorted(unknown))}.")
    try:
        folders = {folder.name: trials_of(folder, _PARTS[options.job]) for folder in options.folders}
    except PacktwinError as error:
        sys.exit(str(error))
    if options.job == "ablate":
        for line in ablate(folders, {name: RULES[name] for name in options.only or RULES}, options.jobs):
            print(line, flush=True)
        return
    owners = ("family.", "families.") if (options.folders[0] / "batteries.csv").is_file() else ("fitted.",)
    names = [
        name for name, value in DEFAULTS.items() if value and name.startswith(owners) and not name.endswith(_FIXED)
    ]
    for done, values in enumerate(search([*folders.values()], options.only or names, options.rounds, options.jobs)):
        print(f"round {done + 1}:", " ".join(f"{name}={value:.3g}" for name, value in values.items()), flush=True)


if __name__ == "__main__":
    main()
