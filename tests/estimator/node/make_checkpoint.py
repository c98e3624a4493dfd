"""Writes tests/estimator/node/format_3: `python -m tests.estimator.node.make_checkpoint`.

The folders format_1 and format_2 stand for what released nodes left on users' brokers. If a change to a state makes
their tests fail, teach `decode_checkpoint` the old state under a new format. Do not write a released format again.
"""

from pathlib import Path

from estimator.node.batteries.track import Track
from estimator.node.models.library import Library
from estimator.node.settings import NodeSettings
from tests.estimator.lives import life
from twin.bus.messages import Info, encode_json
from twin.models.model_file import load_model, save_model

FOLDER = Path(__file__).with_name("format_3")
_HOURS, _PARTICLES = 4, 8  # few particles keep the files small


def main():
    """A family as it is today, and a node's checkpoint, learning and last answer once it has learned a cell from it."""
    save_model(load_model("nmc").resized(series=1, capacity_ah=3.0), FOLDER / "family.json")
    settings, log = NodeSettings(model=str(FOLDER / "family.json"), particles=_PARTICLES), life()[: _HOURS * 360]
    track = Track(Library(settings, print).choose(Info()), settings, initial_soc=None)
    track.estimator.feed(log.samples())
    if not track.estimator.learning()["learned_share"]:
        raise SystemExit("Nothing was learned, so the files would prove nothing. Use a longer log.")
    (FOLDER / "checkpoint.msgpack").write_bytes(track.checkpoint("van"))
    (FOLDER / "learning.msgpack").write_bytes(track.learning())
    last = {"voltage_v": log.voltage_v[-1], "current_a": log.current_a[-1]}
    (FOLDER / "answer.json").write_bytes(encode_json(track.estimator.latest() | track.estimator.learning() | last))


if __name__ == "__main__":
    main()
