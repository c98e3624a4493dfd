"""Which site a command means: a broker that it names, or else a packtwin.toml, whether `run` is running or not."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from estimator.node.storage.handover import Handover, NameTakenError
from estimator.node.storage.state_file import Kept, Key
from packtwin.service.config import Config
from packtwin.service.running import node_settings
from packtwin.transfer.site import LiveSite, Note, Site
from packtwin.transfer.stopped import stopped_site
from twin.bus.client import Bus, BusSettings
from twin.bus.topics import DEFAULT_GROUP, topic
from twin.errors import PacktwinError
from twin.storage.lock import TakenError, only_copy


class Target:
    """Raises PacktwinError if there is no `broker`, and the file is missing or cannot be used."""

    def __init__(self, broker: BusSettings | None, file: Path, wait_s: float, note: Note) -> None:
        if broker is None and not file.exists():
            raise PacktwinError(f"{file}: there is no such file. Name yours with --config, or a node's with --broker.")
        self._config = None if broker else Config(file)
        self._bus = self._config.bus if self._config else broker
        self._wait_s, self._note = wait_s, note

    def key(self, name: str, group: str | None) -> Key:
        """The battery of this name. Raises PacktwinError if the file has none, or several."""
        if self._config is None:
            topic(group or DEFAULT_GROUP, name, "order")
            return group or DEFAULT_GROUP, name
        keys = chosen(list(self._infos()), (name,), group, str(self._config.path))
        if len(keys) > 1:
            raise PacktwinError(f"{self._config.path} has {name!r} in {len(keys)} groups. Choose one with --group.")
        return keys[0]

    def takes(self, key: Key) -> bool:
        """Whether a state of this battery would be used."""
        return self._config is None or key in self._infos()

    @contextlib.contextmanager
    def open(self, *, writes: bool = True) -> Iterator[Site]:
        """While a stopped site is open, `run` cannot start on its folder."""
        config, note = self._config, self._note
        has_history = config is None or config.document.dashboard is not None
        with contextlib.ExitStack() as stack:
            if config and (on_broker := self._left_by_stopped_run(config, stack)) is not None:
                if has_history:
                    refusal = f"a dashboard is keeping its history in {config.state_dir}. Stop it, or give --broker."
                    stack.enter_context(only_copy(config.state_dir / "history.lock", refusal, note))
                opened = stopped_site(node_settings(config), on_broker, note, has_history=has_history, writes=writes)
                yield stack.enter_context(opened)
            else:
                assert self._bus is not None
                bus, folder = stack.enter_context(Bus(self._bus, note=note)), config.state_dir if config else Path()
                yield LiveSite(bus, self._wait_s, folder, note, has_history=has_history)

    def _infos(self) -> dict[Key, bytes]:
        batteries = self._config.document.battery if self._config else []
        return {(battery.group, battery.id): battery.info.encode() for battery in batteries}

    def _left_by_stopped_run(self, config: Config, stack: contextlib.ExitStack) -> Kept | None:
        """What the next `run` will find on its broker, with the file's own `info`. None if its node is running."""
        on_broker: Kept = {}
        try:
            stack.enter_context(only_copy(config.state_dir / "run.lock", "`run` has been started.", self._note))
            if config.listener is None:
                handover = Handover(config.bus, node_settings(config), self._note)
                handover.check_alone()
                on_broker = handover.read_all(self._infos())
        except (TakenError, NameTakenError):
            return None
        except PacktwinError as error:
            if not config.state_dir.is_dir():
                raise
            self._note(f"Only the state folder is used. {error}")
        return on_broker | {key: on_broker.get(key, {}) | {"info": info} for key, info in self._infos().items()}


def chosen(keys: list[Key], names: tuple[str, ...], group: str | None, place: str) -> list[Key]:
    """Those that the flags name, by default all. Raises PacktwinError for a name that is not among them."""
    found = [key for key in keys if group in (None, key[0]) and (not names or key[1] in names)]
    missing = [name for name in names if name not in (key[1] for key in found)]
    if missing or not found:
        wanted = (f" {missing[0]!r}" if missing else "") + (f" in the group {group!r}" if group else "")
        others = f" It has {', '.join(map('/'.join, keys[:10]))}{', ...' * (len(keys) > 10)}." if keys else ""
        raise PacktwinError(f"{place} has no battery{wanted}.{others}")
    return found
