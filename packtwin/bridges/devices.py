"""Finds the device's name that a logger may put in front of its sensors' names.

It cannot be left open: `balancing_current` would pass for the `current` of a device named `balancing`. A name is a
device's only if both the current and the voltage come under it.
"""

import re
from collections.abc import Iterable

from packtwin.bridges.mapping import DEVICE, Mapping, Source


def lacks_device(mapping: Mapping) -> bool:
    """Whether a mapping that has been put `under` a prefix still needs `with_device`."""
    return any(DEVICE in topic for source in mapping.tables.values() for topic in source.topics)


def devices_among(mapping: Mapping, topics: Iterable[str]) -> list[str]:
    """The devices whose current and voltage are among these topics. One without a name is the empty text."""
    heard = list(topics)
    named = [source for source in (mapping.flow, mapping.voltage_v) if DEVICE in source.topic[0]]
    return sorted(set.intersection(*(_names(source, heard) for source in named))) if named else [""]


def _names(source: Source, topics: list[str]) -> set[str]:
    patterns = [re.compile("(?:([^/]+)_)?".join(map(re.escape, topic.split(DEVICE)))) for topic in source.topic]
    matches = (pattern.fullmatch(topic) for pattern in patterns for topic in topics)
    return {next(iter(found.groups("")), "") for found in matches if found}
