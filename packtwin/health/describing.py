"""Which model each log's battery has: the one that a packtwin.toml gives it, or else the one in the flags."""

import functools
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from estimator.learning.pipeline import make_estimator
from estimator.pipeline import Pipeline
from estimator.stops import Stops
from packtwin.compiling import announce_compiling
from packtwin.files.models import settled_for, tailor_aloud
from packtwin.second_core import compile_filter_on_second_core
from packtwin.service.config import BatteryTable, Document
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.models.model_file import FAMILIES, bundled_names, load_model
from twin.models.tailoring import Nameplate, Tailored
from twin.text.user_text import read_toml


class Descriptions:
    """Raises PacktwinError, before any log is read, for flags or a file that cannot work."""

    def __init__(
        self, usual: tuple[Model, Nameplate, Stops] | None, config_file: Path | None, particles: int | None, seed: int
    ) -> None:
        if usual is None and config_file is None:
            raise PacktwinError(
                "Say what the batteries are, as in --model lfp --capacity-ah 280. If they differ, give --config."
            )
        announce_compiling()
        compile_filter_on_second_core()
        self._build = functools.partial(make_estimator, particles=particles, seed=seed)
        self._file, self._usual = config_file, usual and self._tried(*usual)
        self._named: dict[str, tuple[Tailored, Stops]] = {}
        if config_file:
            document = read_toml(config_file, Document)
            folder = document.models_dir and config_file.parent / document.models_dir.expanduser()
            ids = Counter(battery.id for battery in document.battery)
            for battery in document.battery:
                stops = Stops(*(getattr(battery, name) for name in Stops._fields))
                try:
                    own = self._tried(_model_of(battery, folder), _nameplate_of(battery), stops)
                except PacktwinError as error:
                    raise PacktwinError(f"{config_file}: battery {battery.id}: {error}") from error
                self._named[f"{battery.group}/{battery.id}"] = own
                if ids[battery.id] == 1:
                    self._named[battery.id] = own

    def _tried(self, model: Model, nameplate: Nameplate, stops: Stops) -> tuple[Tailored, Stops]:
        tailored = tailor_aloud(model, nameplate, "rbpf")
        self._build(tailored.stand_in, learn=tailored.learn).stops = Stops() if tailored.lacks_series else stops
        return tailored, stops

    def start(self, read: Callable[[Path], Log], name: str, path: Path) -> tuple[Log, Pipeline]:
        """A battery's log, and its estimator. Raises PacktwinError if it has no model, or the log does not suit it."""
        if (described := self._named.get(name, self._usual)) is None:
            raise PacktwinError(
                f"{path}: {self._file} has no single battery with the id {name!r}. Add one, or give --model."
            )
        (tailored, stops), log = described, read(path)
        estimator = self._build(settled_for(path, log, tailored).model, learn=tailored.learn)
        try:
            estimator.stops = stops
        except PacktwinError as error:
            raise PacktwinError(f"{path}: {error}") from error
        return log, estimator


def _model_of(battery: BatteryTable, folder: Path | None) -> Model:
    own = folder and folder / f"{battery.model}.json"
    if own and own.is_file():
        return load_model(own)
    if battery.model.lower() in FAMILIES or battery.model in bundled_names():
        return load_model(battery.model)
    raise PacktwinError(f"the model {battery.model!r} is no family, is not bundled, and is not in models_dir.")


def _nameplate_of(battery: BatteryTable) -> Nameplate:
    return Nameplate(battery.series, battery.capacity_ah, battery.full_v, battery.empty_v, battery.learn)
