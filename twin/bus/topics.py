"""The bus's topics: `packtwin/v1/{group}/{battery}/{kind}`, and `packtwin/v1/_nodes/{id}` for a node's status."""

from typing import NamedTuple

from twin.errors import PacktwinError

ROOT = "packtwin/v1"
DEFAULT_GROUP = "default"
MAX_NAME = 128
NODES = f"{ROOT}/_nodes/+"
"""The filter for every node's status."""


class Address(NamedTuple):
    """The parts of a battery's topic."""

    group: str
    battery: str
    kind: str


def check_name(name: str, what: str = "battery") -> str:
    """Return the name of a "battery", "group" or "node". Raises PacktwinError if it cannot stand in a topic."""
    if not _is_name(name):
        raise PacktwinError(
            f"{name[:MAX_NAME]!r} cannot name a {what}. Use 1 to {MAX_NAME} printable characters, without /, + or #."
        )
    if what == "group" and name.startswith("_"):
        raise PacktwinError(f"{name!r} cannot name a group: a leading _ is kept for packtwin's own topics.")
    return name


def topic(group: str, battery: str, kind: str) -> str:
    """One battery's topic. Raises PacktwinError for a name that cannot stand in it."""
    return f"{ROOT}/{check_name(group, 'group')}/{check_name(battery)}/{kind}"


def topic_filter(kind: str, group: str | None = None, battery: str | None = None) -> str:
    """The filter for a kind of message. A group or battery of None stands for all."""
    group = "+" if group is None else check_name(group, "group")
    battery = "+" if battery is None else check_name(battery)
    return f"{ROOT}/{group}/{battery}/{kind}"


def parse(text: str) -> Address | None:
    """The parts of a battery's topic, or None for any other topic."""
    levels = text.removeprefix(f"{ROOT}/").split("/")
    if not text.startswith(f"{ROOT}/") or len(levels) != 3 or levels[0].startswith("_"):
        return None
    return Address(*levels) if all(map(_is_name, levels)) else None


def node_topic(node: str) -> str:
    """Where a node keeps its status."""
    return NODES.replace("+", check_name(node, "node"))


def parse_node(text: str) -> str | None:
    """The node whose status topic this is, or None for any other topic."""
    parent, _, node = text.rpartition("/")
    return node if f"{parent}/+" == NODES and _is_name(node) else None


def _is_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME and name.isprintable() and not any(mark in name for mark in "/+#")
