"""A version of numba or paho that the short cuts were not tested on is used as it comes."""

import os
import subprocess
import sys

import pytest

from twin.kernels import draws

PROGRAM = """
import sys, numba, paho.mqtt
{}
from twin.bus import connection
from twin.kernels import draws
loaded = (name in sys.modules for name in ("twin.kernels.compiler", "twin.bus.paho_client"))
print(*loaded, draws.uniform(draws.stream(1)))
"""
TESTED = "numba.__version__, paho.mqtt.__version__ = '0.68.7', '2.1.0'"


@pytest.mark.parametrize(
    ("versions", "stock", "short_cuts"),
    [
        (TESTED.replace("0.68.7", "0.69.0"), "", "False True"),
        (TESTED.replace("2.1.0", "2.10.0").replace("0.68.7", "0.680.1"), "0", "False False"),
        (TESTED, "1", "False False"),
    ],
)
def test_a_short_cut_is_not_even_imported_and_the_result_is_the_same(tmp_path, versions, stock, short_cuts):
    (tmp_path / "cache").touch()  # so it cannot be written either
    environment = os.environ | {"PACKTWIN_STOCK": stock, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM.format(versions)], env=environment, text=True)
    assert printed == f"{short_cuts} {draws.uniform(draws.stream(1))}\n"
