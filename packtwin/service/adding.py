"""More batteries for a packtwin.toml that exists. They go at its end, and no byte before them changes."""

import codecs
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from packtwin.bridges.recognition import Found
from packtwin.service.config import Config
from packtwin.service.running import check_batteries
from packtwin.service.writing import battery_text
from twin.errors import PacktwinError
from twin.text.encoding import detect_encoding


def has_logger(config: Config, logger: Found) -> bool:
    """Whether one of the file's batteries is this logger's already."""
    named = {
        key: logger.settings[key] for key in ("bridge", "prefix", "device", "entities") if logger.settings.get(key)
    }
    tables = (battery.model_dump() for battery in config.document.battery if not battery.source)
    return any(all(table[key] == value for key, value in named.items()) for table in tables)


def add_batteries(file: Path, batteries: Sequence[Mapping[str, Any]]) -> None:
    """What is written has been read as `run` will read it. Raises PacktwinError, and changes nothing, if that fails."""
    content = file.read_bytes()
    encoding = detect_encoding(content).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):  # which would write a second mark
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    text = content.decode(encoding, errors="replace")
    added = "\n" * (not text.endswith("\n")) + battery_text(batteries)
    added = added.replace("\n", "\r\n") if "\r\n" in text else added
    draft = file.with_name(f".{file.name}.new")
    try:
        draft.touch(mode=0o600)
        draft.write_bytes(content + added.encode(encoding))
        check_batteries(Config(draft))
        shutil.copymode(file, draft)
        shutil.move(draft, file.resolve())
    except (PacktwinError, UnicodeError) as error:
        raise PacktwinError(f"{file} is left as it was: {str(error).removeprefix(f'{draft}: ')}") from error
    finally:
        draft.unlink(missing_ok=True)
