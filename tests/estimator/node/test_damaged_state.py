"""A state whose checksum is right, and whose arrays are not. With NUMBA_BOUNDSCHECK=1, kernels check each index too."""

import contextlib
import functools
import itertools
from pathlib import Path

import msgpack
import numpy as np
import pytest

from estimator.learning.pipeline import LearningPipeline
from estimator.node.storage import checkpoint
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint
from estimator.records import as_numbers
from tests.estimator.lives import life
from twin.errors import PacktwinError
from twin.models.model_file import load_model

HERE = Path(__file__).parent
WILD = (np.nan, np.inf, -1.0, 0.0, 40.0, -1e5, 1e8, 1e25, 1e300)


@functools.cache
def family():
    return load_model(HERE / "format_3" / "family.json")


def as_stored(version):
    """The arrays of a fixture, with no migration."""
    envelope = msgpack.unpackb((HERE / f"format_{version}" / "checkpoint.msgpack").read_bytes())
    state = decode_checkpoint(msgpack.packb(envelope | {"format": checkpoint.FORMAT}), "rbpf")[0]

    def through_a_checkpoint(state):
        payload = msgpack.unpackb(encode_checkpoint(state, "", "rbpf"))
        return decode_checkpoint(msgpack.packb(payload | {"format": version}), "rbpf")[0]

    return state, through_a_checkpoint


def damaged(array, random):
    yield from (None, array[:0], array[:-1], array[None], np.zeros(array.shape, np.uint8), np.zeros(()))
    yield np.zeros(array.shape, [("other", "f8")])
    for field, value in itertools.product(array.dtype.names or (), (-1.0, 0.0, 1e8)):
        copy = array.copy()
        copy[field] = value
        yield copy
    for value in WILD:
        for share in (0.1, 1.0):
            numbers = as_numbers(copy := array.copy())
            hit = random.random(numbers.shape) < share
            with np.errstate(all="ignore"):
                numbers[hit] = np.array(value).astype(numbers.dtype)
            yield copy


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("other_model", [False, True])
@pytest.mark.parametrize("version", [2, 3])
def test_any_damage_to_the_filter_is_refused_or_does_no_harm(version, other_model):
    (state, stored), random, refused = as_stored(version), np.random.default_rng(0), 0
    for name in (name for name in state if name.startswith("filter.") or name in ("audit", "particles")):
        for array in damaged(state[name], random):
            changed = {key: value for key, value in (state | {name: array}).items() if value is not None}
            estimator = LearningPipeline(family())
            try:
                estimator.restore(stored(changed), other_model=other_model)
            except PacktwinError:
                refused += 1
                continue
            assert np.isfinite(estimator.feed(life()[1440:1700].samples()).soc).all(), name
            estimator.learning()
            with contextlib.suppress(PacktwinError):
                estimator.own_model()
    assert refused


@pytest.mark.parametrize("version", [2, 3])
def test_any_damage_to_what_was_learned_is_refused_or_does_no_harm(version):
    state = decode_checkpoint((HERE / f"format_{version}" / "learning.msgpack").read_bytes(), "rbpf")[0]
    for name in state.keys() & {"model", "own_model", "ends_seen", "history.tally"}:
        for array in damaged(state[name], np.random.default_rng(0)):
            estimator = LearningPipeline(load_model(HERE / f"format_{version}" / "family.json"))
            with contextlib.suppress(PacktwinError):
                estimator.restore_learning({k: v for k, v in (state | {name: array}).items() if v is not None})
                estimator.start_cold(None)
            assert 0.0 <= estimator.step(0.0, 0.0, 3.7).soc <= 1.0
