"""The seeds of tests that must hold for any. `PACKTWIN_SEEDS=20` tries more than the suite does."""

import os

import pytest

every_seed = pytest.mark.parametrize("seed", range(int(os.environ.get("PACKTWIN_SEEDS", 2))))
