"""A battery's `info` as a node follows it. Where the newest one is at fault, the one before still holds."""

from estimator.results import Event
from twin.bus.messages import Info
from twin.text.spelling import key_advice, nearest_key

_KEYS = tuple(Info.model_fields)
_MOST_NAMED = 5


class Description:
    """`info` is the one to follow."""

    __slots__ = ("_held_over", "_unknown", "info")

    def __init__(self) -> None:
        self.info = Info()
        self._held_over: frozenset[str] = frozenset()  # the keys for which the earlier `info` speaks
        self._unknown: tuple[str, ...] = ()

    def take(self, info: Info, unknown: tuple[str, ...]) -> None:
        """Follow a new `info`. A key that it has misspelt keeps its earlier value."""
        meant = {nearest_key(key, _KEYS) for key in unknown[:_MOST_NAMED]}
        self._held_over = frozenset(key for key in _KEYS if key in meant and getattr(info, key) is None)
        earlier, self.info = self.info, info
        self.recall(earlier)

    def distrust(self) -> None:
        """The retained `info` cannot be read, so all of the one in the checkpoint holds."""
        self._held_over = frozenset(_KEYS)

    def recall(self, earlier: Info) -> None:
        """Fill in from an earlier `info` what the newest has failed to say."""
        lacking = (key for key in self._held_over if getattr(self.info, key) is None)
        self.info = self.info.model_copy(update={key: getattr(earlier, key) for key in lacking})

    def complaints(self, unknown: tuple[str, ...]) -> list[Event]:
        """An event for each unknown key that the last `info` did not have too."""
        told, self._unknown = self._unknown, unknown[:_MOST_NAMED]
        return [
            Event("unknown_key", f"info has the unknown key {key!r:.60}, which is ignored. {key_advice(key, _KEYS)}")
            for key in self._unknown
            if key not in told
        ]
