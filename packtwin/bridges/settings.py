"""One battery's bridge as plain settings: the keys of a `[[battery]]` table, and the flags of `packtwin bridge`."""

from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from packtwin.bridges.mapping import BUILT_IN, Mapping, built_in_names, load_mapping
from packtwin.bridges.publisher import BridgedBattery
from twin.bus.messages import Info
from twin.bus.topics import DEFAULT_GROUP, check_name
from twin.errors import PacktwinError
from twin.text.spelling import nearest_key


class BatteryKeys(BaseModel):
    """What can be said of a battery and its logger."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    id: str
    group: str = DEFAULT_GROUP
    bridge: str | None = None
    """A built-in logger's name, or `custom` with a `mapping`."""
    mapping: Path | None = None
    prefix: str | None = None
    device: str | None = None
    entities: dict[str, str] = Field(default_factory=dict)
    invert_current: bool = False
    fixed_sign: bool = False

    model: str | None = None
    series: int | None = None
    capacity_ah: float | None = None
    full_v: float | None = None
    empty_v: float | None = None
    learn: bool | None = None
    reserve_soc: float | None = None
    min_v: float | None = None
    max_v: float | None = None
    min_cell_v: float | None = None
    max_cell_v: float | None = None
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None
    min_charging_c: float | None = None

    @property
    def info(self) -> Info:
        """What a node is told of the battery. Raises PacktwinError for a value that none would take."""
        return Info.checked(**self.model_dump(include=set(Info.model_fields)))

    def battery(self) -> BridgedBattery:
        """The battery's name, `info` and sign."""
        info = self.info
        return BridgedBattery(
            check_name(self.id), check_name(self.group, "group"), info, self.invert_current, self.fixed_sign
        )


class BridgeSettings(BatteryKeys):
    """Making one checks all but the mapping and what fills it in, which `filled_mapping` checks."""

    bridge: str

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        names = [*built_in_names(), "custom"]
        if self.bridge not in names:
            nearest = nearest_key(self.bridge, names)
            advice = f'Did you mean "{nearest}"?' if nearest else f"The bridges are {', '.join(names)}."
            raise PacktwinError(f"there is no bridge {self.bridge!r:.40}. {advice}")
        if (self.bridge == "custom") != (self.mapping is not None):
            raise PacktwinError('the bridge "custom" needs a mapping file, and no other takes one.')
        self.battery()
        return self

    def filled_mapping(self) -> Mapping:
        """Raises PacktwinError if the file is not valid, or the prefix, device or entities do not fit it."""
        mapping = load_mapping(self.mapping or BUILT_IN / f"{self.bridge}.toml")
        return mapping.under(self.prefix, self.device, self.entities)
