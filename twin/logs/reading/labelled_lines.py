"""What a sketch prints on its serial port: a line such as `Bus Voltage:   3.98 V` for each value of a reading."""

import re

from twin.logs.reading.choices import Choices, UnsettledError
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import Table, check_size, table_of_records

# The Arduino serial monitor can put its clock before each line.
_LINE = re.compile(r"(?m)^(?:(\d[\d:.]{7,11}) -> )?([^\W\d][\w ()]{0,40}):[ \t]*(-?[\d.]{1,20} ?[^\s,;]{0,4}) *$")


def looks_labelled(head: str) -> bool:
    """Whether most lines are such, and their labels come round again as those of a title block do not."""
    labels = [label for _, label, _ in _LINE.findall(head)]
    return len(labels) >= 2 * len(set(labels)) > 2 and 2 * len(labels) > len(re.findall(r"[^\W\d].*", head))


def labelled_table(source: OpenedFile, choices: Choices) -> Table:
    """A row for each round of the labels. Where there is no clock, the time counts the rows."""
    rows: list[dict[str, object]] = []
    for _, text, _ in source.text_blocks():
        for clock, label, value in _LINE.findall(text):
            if not rows or label in rows[-1]:
                rows.append({"time": clock or len(rows)})
            rows[-1][label] = value
            check_size(0, len(rows[-1]))
    if rows[0]["time"] == 0 and "time" not in {*choices.units, *choices.columns}:
        raise UnsettledError("it has no clock.", "Give the interval, as --unit time=2s for Adafruit's INA219 sketch.")
    return table_of_records(rows)
