"""Which batteries each packtwin.toml has ever had, in the state folder's `batteries.json`."""

import contextlib
from collections.abc import Callable

from pydantic import BaseModel, ValidationError

from packtwin.service.config import Config
from twin.bus.topics import topic
from twin.errors import PacktwinError
from twin.storage.set_aside import set_aside

FILE_NAME, FORMAT = "batteries.json", 1

Key = tuple[str, str]


class _Roster(BaseModel):
    format: int = FORMAT
    files: dict[str, list[Key]] = {}
    """By their paths, as several may share the user's state folder."""


def taken_out(config: Config, note: Callable[[str], None]) -> set[Key]:
    """The batteries that the file had at an earlier start, and has no longer. Those that it has now are recorded."""
    path, roster = config.state_dir / FILE_NAME, _Roster()
    try:
        roster = _Roster.model_validate_json(path.read_bytes())
        for key in (key for keys in roster.files.values() for key in keys):
            topic(*key, "soc")
    except OSError:
        pass
    except (ValidationError, PacktwinError):
        roster = _Roster()
        with contextlib.suppress(PacktwinError):
            set_aside(path, "damaged", note)
    if roster.format != FORMAT:
        note(f"{path}: its format is {roster.format}, so a battery that is taken out stays in Home Assistant.")
        return set()
    name, present = str(config.path.resolve()), {(battery.group, battery.id) for battery in config.document.battery}
    earlier = set(roster.files.get(name, ()))
    if present - earlier:
        roster.files[name], draft = sorted(present | earlier), path.with_suffix(".new")
        with contextlib.suppress(OSError):  # the node tells of a full disk, and the next start tries again
            draft.write_text(roster.model_dump_json(), encoding="utf-8")
            draft.replace(path)
    return earlier - present
