"""The process that compiles the filter beside a command that starts for the first time."""

import json
import os
import subprocess
import sys

import psutil

COMMAND = """
import json, numpy, os, psutil
from estimator.filters.circuit.gaussian import dot
from packtwin.second_core import compile_filter_on_second_core

os.sched_getaffinity = lambda _: {0, 1}
compile_filter_on_second_core()
dot(numpy.ones(2), numpy.ones(2))
print(json.dumps([child.pid for child in psutil.Process().children()]))
"""


def test_it_starts_only_if_there_is_compiling_to_do_and_ends_with_the_command(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    (other,) = json.loads(subprocess.check_output([sys.executable, "-c", COMMAND], env=environment))
    assert json.loads(subprocess.check_output([sys.executable, "-c", COMMAND], env=environment)) == []
    assert not psutil.pid_exists(other) or psutil.Process(other).status() == psutil.STATUS_ZOMBIE


WARM_UP = """
import gc, runpy
from estimator.pipeline import warm_up
from twin.kernels.compiler import Kernel
from twin.models.model_file import load_model

def loops():
    kernels = (found for found in gc.get_objects() if type(found) is Kernel)
    return [kernel.signatures for kernel in kernels if kernel.__module__ == "estimator.filters.circuit.running"]

runpy.run_module("packtwin.second_core", run_name="__main__")
ahead = loops()
warm_up(load_model("a123-lfp"))
assert any(ahead) and loops() == ahead
"""


def test_it_compiles_the_filter_for_the_types_that_an_estimator_uses():
    assert subprocess.run([sys.executable, "-c", WARM_UP]).returncode == 0
