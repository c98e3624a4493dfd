"""What a bridge does whatever its source: it joins readings, sends the samples, and says when there are none."""

import math
from collections.abc import Callable, Mapping, Sequence

from packtwin.bridges.joining import Joiner
from packtwin.bridges.publisher import TelemetryPublisher
from packtwin.bridges.readings import JoinedSample, Quantity, Reading
from twin.text.levels import Routine

_FIRST_WAIT_S = 15.0  # long enough for a report from every built-in logger that is awake
_COMPLAINT_PERIOD_S = 60.0


class Relay:
    """`places` says where the current and the voltage are looked for, to tell a user who gets none.

    `advice` is added to that.
    """

    def __init__(
        self,
        joiner: Joiner,
        publisher: TelemetryPublisher,
        places: Mapping[Quantity, str],
        note: Callable[[str], None],
        advice: str = "",
    ) -> None:
        self.sampled_s = -math.inf
        """The time of the last sample."""
        self._joiner, self._publisher, self._note = joiner, publisher, note
        self._places = {quantity: places[quantity] for quantity in (Quantity.CURRENT, Quantity.VOLTAGE)}
        self._ever_heard: set[Quantity] = set()
        self._overdue_s: float | None = None
        self._advice = advice
        self._voltage_due_s = math.nan  # infinite once its absence has been told
        self._silent = False
        self._complained_s = -math.inf

    def take(self, now_s: float, readings: Sequence[Reading]) -> None:
        """Pass on the readings of one message."""
        self._ever_heard.update(reading.quantity for reading in readings if reading.values)
        self._send(now_s, self._joiner.take(now_s, readings))

    def tick(self, now_s: float) -> None:
        """Let time pass."""
        self._send(now_s, self._joiner.tick(now_s))

    def finish(self) -> None:
        """Send what has been begun."""
        self._publisher.send(self._joiner.finish())

    def complain(self, now_s: float, fault: str) -> None:
        """Tell the user of a fault, at most once a minute."""
        if abs(now_s - self._complained_s) >= _COMPLAINT_PERIOD_S:
            self._complained_s = now_s
            self._note(fault)

    def why_no_samples(self) -> str:
        """The likeliest reason, for a source that has given none."""
        unheard = [
            f"no {quantity} {place}" for quantity, place in self._places.items() if quantity not in self._ever_heard
        ]
        return f"there was {' and '.join(unheard)}" if unheard else "the current was not valid, or too old"

    def _send(self, now_s: float, samples: list[JoinedSample]) -> None:
        if samples:
            if self._silent and self._publisher.samples_sent:
                self._note(Routine("Samples are coming again."))
            self._publisher.send(samples)
            self._watch_voltage(samples[-1])
            self.sampled_s, self._silent = samples[-1].time_s, False
            self._overdue_s = now_s + self._joiner.timeout_s
        elif self._overdue_s is None:
            self._overdue_s = now_s + _FIRST_WAIT_S
        elif now_s > self._overdue_s and not self._silent:
            self._silent = True
            if self._publisher.samples_sent:
                self._note("The source has gone silent. No charge is counted until it is back.")
            else:
                self._note(f"No sample yet: {self.why_no_samples()}. Still listening. {self._advice}".rstrip())

    def _watch_voltage(self, sample: JoinedSample) -> None:
        if not math.isnan(sample.voltage_v):
            self._voltage_due_s = sample.time_s + self._joiner.timeout_s
        elif math.isnan(self._voltage_due_s):
            self._voltage_due_s = sample.time_s + _FIRST_WAIT_S
        elif sample.time_s > self._voltage_due_s:
            self._voltage_due_s = math.inf
            self._note(f"There is no voltage {self._places[Quantity.VOLTAGE]}, so only the charge is counted.")
