"""A report's files. The ending of each name chooses its form, and only an earlier report is ever replaced."""

from collections.abc import Callable
from pathlib import Path

from packtwin.health.gathering import Report
from packtwin.health.page import HTML_START, as_html
from packtwin.health.tables import CSV_START, JSON_START, as_csv, as_json
from twin.errors import PacktwinError
from twin.logs.writing import replacing

_FORMS: dict[str, tuple[Callable[[Report], bytes], bytes]] = {
    ".html": (as_html, HTML_START),
    ".htm": (as_html, HTML_START),
    ".json": (as_json, JSON_START),
    ".csv": (as_csv, CSV_START),
}


def check_output(path: Path) -> None:
    """Refuse a name that could not be followed, before the work begins."""
    if path.suffix.lower() not in _FORMS:
        raise PacktwinError(f"{path}: --out must end in .html, .json or .csv.")
    if path.is_file():
        start = _FORMS[path.suffix.lower()][1]
        with path.open("rb") as file:
            if file.read(len(start)) not in (b"", start):
                raise PacktwinError(f"{path} exists, and does not hold a report. Choose another --out.")


def write_report(path: Path, report: Report) -> None:
    """The file appears whole or not at all."""
    with replacing(path) as file:
        file.write(_FORMS[path.suffix.lower()][0](report))
