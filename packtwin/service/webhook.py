"""Calls the owner's webhook when a fault begins or ends.

`webhook.json` in the state folder holds the faults that have been told and the calls that still wait, so a restart
neither repeats a call nor loses one.
"""

import http.client
import json
import queue
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from twin.bus.client import Bus, BusSettings, Message
from twin.bus.faults import faults_in, identity
from twin.bus.messages import decode_map
from twin.bus.topics import DEFAULT_GROUP, parse, topic_filter
from twin.errors import PacktwinError
from twin.severities import SEVERITIES
from twin.text.levels import Routine

FILE_NAME, FORMAT = "webhook.json", 1
MOST_WAITING = 1000
_TIMEOUT_S, _FIRST_PAUSE_S, _LONGEST_PAUSE_S = 10.0, 1.0, 300.0
_PASSING = (408, 425, 429)  # and the server's own errors. Any other refusal would only come again

Fields = dict[str, Any]


class _Ledger(BaseModel):
    format: int = FORMAT
    told: dict[str, dict[str, Fields]] = {}
    """Each battery's standing faults, by their identity."""
    waiting: list[Fields] = []


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the token elsewhere, and turn the call into a GET."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Webhook:
    """Posts JSON to `url`, for the faults of at least this severity. Only its host is ever written to the log."""

    def __init__(
        self, url: str, token: str | None, severity: str, state_dir: Path, note: Callable[[str], None]
    ) -> None:
        self._url, self._path, self._note = url, state_dir / FILE_NAME, note
        self._name = f"The webhook at {urlsplit(url).hostname}"
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        self._ignored = SEVERITIES[: SEVERITIES.index(severity)]
        self._heard: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._ledger, self._trouble = self._read(), ""

    def run(self, settings: BusSettings, groups: Collection[str], stop: threading.Event) -> None:
        """Follow the `faults` of these groups, or of all, until `stop` is set. Only this thread waits for a call."""
        pause_s, next_try_at = 0.0, 0.0
        with Bus(settings, note=self._note) as bus:
            for group in set(groups) or [None]:
                bus.subscribe(topic_filter("faults", group), self._heard.put)
            while not stop.wait(0.1):
                self._take_news()
                while self._ledger.waiting and time.monotonic() >= next_try_at and not stop.is_set():
                    if self._call(self._ledger.waiting[0]):
                        del self._ledger.waiting[0]
                        pause_s = 0.0
                        self._write()
                    else:
                        pause_s = min(max(2.0 * pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
                        next_try_at = time.monotonic() + pause_s
        self._take_news()

    def _take_news(self) -> None:
        ledger, calls = self._ledger, []
        while not self._heard.empty():
            message = self._heard.get()
            try:
                faults = faults_in(decode_map(message.payload)) if message.payload else []
            except PacktwinError:
                continue
            if address := parse(message.topic):
                name = f"{address.group}/{address.battery}"
                now = {identity(fault): fault for fault in faults if fault["severity"] not in self._ignored}
                before, ledger.told[name] = ledger.told.get(name, {}), now
                calls += [_call_for(*address[:2], "ended", before[key]) for key in before if key not in now]
                calls += [_call_for(*address[:2], "began", now[key]) for key in now if key not in before]
        if calls:
            if (excess := len(ledger.waiting) + len(calls) - MOST_WAITING) > 0:
                self._note(f"{self._name} is far behind, so the oldest {excess:,} calls are dropped.")
            ledger.waiting = [*ledger.waiting, *calls][-MOST_WAITING:]
            self._write()

    def _call(self, body: Fields) -> bool:
        """Whether the call is done with."""
        request = urllib.request.Request(self._url, json.dumps(body).encode(), self._headers)
        try:
            urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_S).close()
        except urllib.error.HTTPError as error:
            if error.code < http.HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _PASSING:
                self._note(f"{self._name} refused a call with status {error.code}, and it is dropped: {body['text']}")
                return True
            return self._complain(f"status {error.code}")
        except (OSError, http.client.HTTPException) as error:
            return self._complain(str(getattr(error, "reason", error)))
        if self._trouble:
            self._trouble = ""
            self._note(Routine(f"{self._name} takes calls again."))
        return True

    def _complain(self, cause: str) -> bool:
        if cause != self._trouble:
            self._note(f"{self._name} cannot be called, and is tried again: {cause}")
        self._trouble = cause
        return False

    def _read(self) -> _Ledger:
        try:
            ledger = _Ledger.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return _Ledger()
        except (OSError, ValidationError):
            self._note(f"{self._path} cannot be read, so the faults that stand are told again.")
            return _Ledger()
        if ledger.format != FORMAT:
            raise PacktwinError(f"{self._path} has format {ledger.format}, and this packtwin reads format {FORMAT}.")
        return ledger

    def _write(self) -> None:
        draft = self._path.with_suffix(".new")
        try:
            draft.write_text(self._ledger.model_dump_json(), encoding="utf-8")
            draft.replace(self._path)
        except OSError as error:
            self._note(f"{self._path} cannot be written, so a restart may repeat calls: {error.strerror}.")


def _call_for(group: str, battery: str, change: str, fault: Fields) -> Fields:
    """Its `id` is the same at each try, and its `text` is what chat services show."""
    name = battery if group == DEFAULT_GROUP else f"{group}/{battery}"
    said = f"{fault['message']} {fault['remedy']}" if change == "began" else f"The fault {fault['kind']} has ended."
    return fault | {
        "id": uuid.uuid4().hex,
        "group": group,
        "battery": battery,
        "change": change,
        "text": f"{name}: {said}",
    }
