"""Writes tests/bus/format_1: `python -m tests.bus.make_checkpoint`.

Those files stand for what a released node left on users' brokers. If a change to a filter's state makes their test
fail, teach `decode_checkpoint` the old state under a new format. Do not write the files again.
"""

from pathlib import Path

from estimator.node.library import Library
from estimator.node.settings import NodeSettings
from estimator.node.track import Track
from tests.bus.drives import drive
from twin.circuit import CircuitModel
from twin.messages import Info
from twin.model_file import save_model

MODEL_FILE = Path(__file__).with_name("format_1") / "model.json"
CHECKPOINT_FILE = MODEL_FILE.with_name("checkpoint.msgpack")
SAMPLES = 600


def main():
    """The cell that `drive` describes, and a node's state after its first samples."""
    tables = {"ocv_v": [[3.25, 4.15]], "resistance_ohm_ah": [[[0.04 * 2.9]]]}
    save_model(CircuitModel(capacity_ah=2.9, voltage_range_v=(2.5, 4.2), **tables), MODEL_FILE)
    settings = NodeSettings(model=str(MODEL_FILE))
    track = Track(Library(settings, print).choose(Info()), settings, initial_soc=None)
    track.estimator.feed(drive(2 * SAMPLES)[:SAMPLES])
    CHECKPOINT_FILE.write_bytes(track.checkpoint("van"))


if __name__ == "__main__":
    main()
