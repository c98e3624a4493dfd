"""The models that a node knows by name: its own, those in its folder, and the bundled ones.

A name from the bus is only ever looked up in this table. It never becomes a path.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from estimator.battery import Estimator, warm_up
from estimator.filters.catalogue import filter_class, names_for
from estimator.node.settings import NodeSettings
from twin.errors import PacktwinError
from twin.messages import Info
from twin.model import Model
from twin.model_file import bundled_names, load_model

_TIMED_SAMPLES = 20


@dataclass(frozen=True)
class Choice:
    """A model at a battery's size. `identity` changes with its parameters or size, and not with its name."""

    name: str
    model: Model
    identity: str


class Library:
    """Raises PacktwinError if the node's own model cannot be loaded, or does not suit its filter."""

    def __init__(self, settings: NodeSettings, note: Callable[[str], None]) -> None:
        self.revision = 0
        """Goes up whenever a name changes its meaning."""
        self._settings, self._note = settings, note
        self._fixed = {name: _choice(name, load_model(name)) for name in bundled_names()}
        self._default: str | None = None
        if settings.model is not None:
            model = load_model(settings.model)
            filter_class(settings.filter, model.kind)
            self._default = settings.model if settings.model in self._fixed else Path(settings.model).stem
            own = _choice(self._default, model)
            self._fixed = {model.name: own} | self._fixed | {self._default: own}
            self._fixed.pop("", None)
        self._from_folder: dict[str, Choice] = {}
        self._seen: dict[Path, tuple[int, int]] = {}
        self._sample_cost_s: dict[str, float] = {}
        self._sized = functools.lru_cache(maxsize=1024)(self._resize)
        self.refresh()

    def choose(self, info: Info) -> Choice:
        """The model that a battery's `info` asks for. Raises PacktwinError if the node has none such."""
        name = info.model or self._default
        if name is None:
            raise PacktwinError('no model: name one as "model" in the battery\'s info, or start the node with --model.')
        return self._sized(name, info.series, info.capacity_ah)

    def refresh(self) -> None:
        """Load the folder's new and changed files. One that is damaged or removed leaves its last model in use."""
        folder = self._settings.models_dir
        for path in sorted(folder.glob("*.json")) if folder else ():
            try:
                status = path.stat()
                version = status.st_mtime_ns, status.st_size
                if self._seen.get(path) != version:
                    self._seen[path] = version
                    self._from_folder[path.stem] = _choice(path.stem, load_model(path))
                    self._sized.cache_clear()
                    self.revision += 1
            except PacktwinError as error:
                self._note(str(error))
            except OSError:
                continue  # removed since the folder was listed

    def warm_up(self) -> None:
        """Compile the filter for each kind of model that is known now."""
        for choice in (self._fixed | self._from_folder).values():
            if self._settings.filter in names_for(choice.model.kind):
                self.sample_cost_s(choice.model)

    def sample_cost_s(self, model: Model) -> float:
        """The processor time of one sample, with the filter's own number of particles."""
        if model.kind not in self._sample_cost_s:
            warm_up(model, self._settings.filter)
            estimator = Estimator(model, filter=self._settings.filter)
            voltage_v = model.series * sum(model.voltage_range_v) / 2
            began = time.thread_time()
            for time_s in range(_TIMED_SAMPLES):
                estimator.step(float(time_s), 0.0, voltage_v)
            self._sample_cost_s[model.kind] = (time.thread_time() - began) / _TIMED_SAMPLES
            estimator.adopt(model.resized(capacity_ah=2 * model.capacity_ah))  # a change of model has its own kernels
        return self._sample_cost_s[model.kind]

    def _resize(self, name: str, series: int | None, capacity_ah: float | None) -> Choice:
        known = self._fixed | self._from_folder
        if name not in known:
            raise PacktwinError(f"this node has no model {name!r}. It has {', '.join(sorted(known)[:20])}.")
        base = known[name]
        filter_class(self._settings.filter, base.model.kind)
        model = base.model.resized(series=series, capacity_ah=capacity_ah)
        return Choice(base.name, model, f"{base.identity} {model.series} {model.capacity_ah!r}")


def _choice(name: str, model: Model) -> Choice:
    return Choice(name, model, model.fingerprint())
