"""The models that a node knows by name: its own, those in its folder, the bundled ones and the families.

A name from the bus is only ever looked up in this table. It never becomes a path.
"""

import functools
import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimator.filters.catalogue import filter_class, is_custom, make_filter, names_for
from estimator.filters.comparison.custom import readings
from estimator.node.settings import NodeSettings
from estimator.pipeline import STAND_IN_FILTER, Pipeline, warm_up
from estimator.stages.stages import Stages
from estimator.stops import Stops
from twin.bus.messages import Info
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.circuit import CircuitModel
from twin.models.model import Model
from twin.models.model_file import FAMILIES, bundled_names, load_family, load_model, names_family
from twin.models.tailoring import Nameplate, Notice, Tailored, family_of, tailor

_TIMED_SAMPLES = 20


@dataclass(frozen=True)
class Choice:
    """A model at a battery's size. `identity` changes with its parameters, ends or size, and not with its name.

    A family whose `model.needs` its number in series is not ready for use.
    """

    name: str
    model: Model
    identity: str
    learn: bool = False
    notices: tuple[Notice, ...] = ()
    lineage: str = ""
    """What a battery's learning belongs to. It is `identity`, but a later version of a family keeps it."""
    info: Info = field(default_factory=Info)
    """What asked for it."""
    stops: Stops = field(default_factory=Stops)
    """Those in force, which suit the model."""


class _KnownModel(NamedTuple):
    name: str
    model: Model
    digest: str


class Library:
    """Raises PacktwinError if the node's own model cannot be loaded, or does not suit its filter."""

    def __init__(self, settings: NodeSettings, note: Callable[[str], None]) -> None:
        self.revision = 0
        """Goes up whenever a name changes its meaning."""
        self._settings, self._note = settings, note
        self._tried_filter = STAND_IN_FILTER if is_custom(settings.filter) else settings.filter
        self._fixed = {name: _entry(name, load_model(name)) for name in bundled_names()}
        self._families = {name: _entry(family, load_family(name)) for name, family in FAMILIES.items()}
        self._default: str | None = None
        if settings.model is not None and names_family(settings.model):
            self._default = settings.model.lower()
        elif settings.model is not None:
            model = load_model(settings.model)
            filter_class(settings.filter, model.kind)
            self._default = settings.model if settings.model in self._fixed else Path(settings.model).stem
            own = _entry(self._default, model)
            # A learned model still has its family's name, and must not take the family's place.
            alias = {} if model.name.lower() in FAMILIES else {model.name: own}
            self._fixed = alias | self._fixed | {self._default: own}
            self._fixed.pop("", None)
        self._from_folder: dict[str, _KnownModel] = {}
        self._seen: dict[Path, tuple[int, int]] = {}
        self._sample_cost_s: dict[tuple[str, bool], float] = {}
        self._tailored = functools.lru_cache(maxsize=1024)(self._tailor)
        self.refresh()

    def choose(self, info: Info, samples: Samples | None = None, earlier_series: int | None = None) -> Choice:
        """The model that a battery's `info` asks for. `samples` settle a family's number in series, or check it.

        Raises PacktwinError if the node has no such model, and TailoringError if it does not suit this battery.
        """
        name = info.model or self._default
        if name is None:
            raise PacktwinError('no model: name one as "model" in the battery\'s info, or start the node with --model.')
        defaults = self._settings.nameplate
        nameplate = Nameplate(info.series, info.capacity_ah, info.full_v, info.empty_v, info.learn)
        entry, tailored = self._tailored(
            name, nameplate.over(Nameplate(learn=defaults.learn) if info.model else defaults)
        )
        notices = tailored.notices
        if samples is not None:
            tailored = tailored.settled(samples, earlier_series)
            notices += tailored.notices
        model = tailored.model
        size, given = f"{model.series} {model.capacity_ah!r}", tailored.nameplate
        is_family = isinstance(model, CircuitModel) and model.family and model.spread and not model.spread.learned_soc
        origin = f"{family_of(model)} {given.full_v} {given.empty_v}" if is_family else entry.digest
        return Choice(entry.name, model, f"{entry.digest} {size}", tailored.learn, notices, f"{origin} {size}", info)

    def stops(self, info: Info) -> Stops:
        """Those that a battery's `info` asks for. They may not suit its model."""
        own = Stops(*(getattr(info, name) for name in Stops._fields))
        return own if info.model else own.over(self._settings.stops)

    def refresh(self) -> None:
        """Load the folder's new and changed files. One that is damaged or removed leaves its last model in use."""
        folder = self._settings.models_dir
        for path in sorted(folder.glob("*.json")) if folder else ():
            try:
                status = path.stat()
                version = status.st_mtime_ns, status.st_size
                if self._seen.get(path) != version:
                    self._seen[path] = version
                    self._from_folder[path.stem] = _entry(path.stem, load_model(path))
                    self._tailored.cache_clear()
                    self.revision += 1
            except PacktwinError as error:
                self._note(str(error))
            except OSError:
                continue  # removed since the folder was listed

    def warm_up(self) -> None:
        """Compile the filter for each kind of model that is known now."""
        filter = self._tried_filter
        models = [
            own.model.changed(needs=None) for own in self._known().values() if filter in names_for(own.model.kind)
        ]
        circuits = {len(model.time_constants_s): model for model in models if isinstance(model, CircuitModel)}
        for circuit in circuits.values() if filter == "rbpf" else ():
            # What follows the filter comes before its loop, which another process may be compiling meanwhile.
            make_filter(filter, circuit)
            Stages(circuit).track(*np.empty((7, 0, 0)))
        for model in models:
            self.sample_cost_s(model)

    def sample_cost_s(self, model: Model) -> float:
        """The processor time of one sample, with the filter's own number of particles. A user's is not timed."""
        sort = model.kind, family_of(model) is not None
        if sort not in self._sample_cost_s:
            warm_up(model, self._tried_filter)
            if is_custom(self._settings.filter):
                readings.warm_up(model)
            estimator = Pipeline(model, filter=self._tried_filter)
            voltage_v = model.series * sum(model.voltage_range_v) / 2
            began = time.thread_time()
            for time_s in range(_TIMED_SAMPLES):
                estimator.step(float(time_s), 0.0, voltage_v)
            self._sample_cost_s[sort] = (time.thread_time() - began) / _TIMED_SAMPLES
            estimator.adopt(model.resized(capacity_ah=2 * model.capacity_ah))  # a change of model has its own kernels
        return self._sample_cost_s[sort]

    def _known(self) -> dict[str, _KnownModel]:
        return self._families | self._fixed | self._from_folder

    def _tailor(self, name: str, nameplate: Nameplate) -> tuple[_KnownModel, Tailored]:
        known = self._known()
        if (entry := known.get(name) or self._families.get(name.lower())) is None:
            raise PacktwinError(f"this node has no model {name!r}. It has {', '.join(sorted(known)[:20])}.")
        filter_class(self._settings.filter, entry.model.kind)
        tailored = tailor(entry.model, nameplate, self._settings.filter)
        if tailored.replacement is not None:
            entry = self._families[tailored.replacement.name]
        if nameplate.full_v or nameplate.empty_v:
            ends = " ".join(repr(float(volts or 0.0)) for volts in (nameplate.full_v, nameplate.empty_v))
            entry = entry._replace(digest=hashlib.sha256(f"{entry.digest} {ends}".encode()).hexdigest()[:16])
        return entry, tailored


def _entry(name: str, model: Model) -> _KnownModel:
    return _KnownModel(name, model, model.fingerprint())
