"""What a node is told when it starts."""

import functools
import hashlib
from dataclasses import asdict, dataclass, field
from pathlib import Path

from estimator.filters.comparison.custom.loading import LoadedFilter, load_filter
from estimator.stops import Stops
from twin.bus.messages import Info
from twin.bus.profiles import DEFAULT_PROFILE, period_s
from twin.bus.topics import MAX_NAME, check_name
from twin.errors import PacktwinError
from twin.models.tailoring import Nameplate

MAX_BATTERIES = 10_000


@dataclass(frozen=True)
class NodeSettings:
    """Raises PacktwinError for a name, profile, size or filter that cannot be used. No `groups` means all of them."""

    id: str | None = None
    groups: tuple[str, ...] = ()
    model: str | None = None
    """A family, a bundled name or a path, for batteries whose `info` names no model."""
    models_dir: Path | None = None
    profile: str = DEFAULT_PROFILE
    filter: str = "rbpf"
    """One of ours, or the user's as module:Class. This is the only place from which a node takes one."""
    particles: int | None = None
    max_batteries: int = MAX_BATTERIES
    nameplate: Nameplate = field(default_factory=Nameplate)
    """What the `info` of the batteries that get `model` may leave out. Its `learn` is for every battery."""
    state_dir: Path | None = None
    """Where a copy of each battery's state is kept. Without it, only the broker has any."""
    stops: Stops = field(default_factory=Stops)
    """For the batteries that get `model`, where their `info` gives none."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", tuple(sorted({check_name(group, "group") for group in self.groups})))
        object.__setattr__(self, "filter", load_filter(self.filter))
        check_name(self.name, "node")
        period_s(self.profile)
        Info.checked(**asdict(self.nameplate), **self.stops._asdict())
        if self.model is None and self.nameplate != Nameplate(learn=self.nameplate.learn):
            raise PacktwinError("--capacity-ah, --series, --full-v and --empty-v go with --model. Give that too.")
        if self.model is None and self.stops != Stops():
            raise PacktwinError("--reserve-soc, --min-v, --max-v and the other limits go with --model. Give that too.")

    @functools.cached_property
    def name(self) -> str:
        """The id, or else one made from the groups: the same on any machine, so that a successor gets our queue."""
        if self.id is not None:
            return self.id
        name = ".".join(("node", *self.groups))
        return name if len(name) <= MAX_NAME else f"node.{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    @property
    def filter_identity(self) -> str:
        """The filter's name in a checkpoint, which is only ever compared with this."""
        return self.filter.identity if isinstance(self.filter, LoadedFilter) else self.filter

    def owns(self, group: str) -> bool:
        """Whether this node estimates the group's batteries."""
        return not self.groups or group in self.groups
