"""A cached kernel never outlives a change to its source, and no fault of the cache stops a run."""

import os
import subprocess
import sys

import pytest

from twin.kernels.cache import Entry
from twin.kernels.decorators import IS_STOCK

OUR_CACHE = pytest.mark.skipif(IS_STOCK, reason="numba's own cache is in use")
RULE = "from twin.kernels import inline\n\n@inline\ndef rule():\n    return {}\n"
CALLER = "from twin.kernels import kernel\n{}\n\n@kernel\ndef answer():\n    return {}()\n"
IMPORTS = {
    "from parts import rules as timing": "timing.rule",
    "import parts.rules as timing": "timing.rule",
    "from parts import (\n    rules,  # a comment\n)": "rules.rule",
    "from .rules import rule as other": "other",
    "if True:\n    from parts.between import rule": "rule",
}


def test_a_changed_rule_reaches_its_callers_however_they_import_it(tmp_path):
    parts = tmp_path / "parts"
    parts.mkdir()
    (parts / "__init__.py").touch()
    (parts / "between.py").write_text("from parts.rules import rule\n")
    for number, spelling in enumerate(IMPORTS.items()):
        (parts / f"caller_{number}.py").write_text(CALLER.format(*spelling))
    code = (
        "from importlib import import_module\n"
        f"kernels = [import_module(f'parts.caller_{{n}}').answer for n in range({len(IMPORTS)})]\n"
        "print(*(kernel() for kernel in kernels), sum(len(kernel.stats.cache_hits) for kernel in kernels))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    for value, cached in ((1, 0), (1, len(IMPORTS)), (2, 0)):
        (parts / "rules.py").write_text(RULE.format(value))
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
        if done.returncode:
            pytest.fail(done.stderr.decode())
        assert list(map(int, done.stdout.split())) == [value] * len(IMPORTS) + [cached]


BOTH = """
import numpy as np
from twin.kernels import kernel

@kernel
def zeros(count):
    return np.zeros(count)

@kernel
def length(count):
    return len(zeros(count))

print(length(2), zeros(3))
"""


def test_a_cached_kernel_gives_python_its_array_after_a_cached_caller_has_used_it(tmp_path):
    (tmp_path / "both.py").write_text(BOTH)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in ("compiled", "cached"):
        printed = subprocess.check_output([sys.executable, "-c", "import both"], cwd=tmp_path, env=environment)
        assert printed == b"2 [0. 0. 0.]\n"


DOUBLE = """
import sys
from twin.kernels import kernel

@kernel
def double(x):
    return 2 * x

if sys.argv[1:]:
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
print(double(21), "loaded" if double.stats.cache_hits else "compiled")
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def start(tmp_path, cache):
    """Start a program with one kernel. An argument is the size in bytes at which its files can grow no more."""
    (tmp_path / "double.py").write_text(DOUBLE)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return lambda *arguments: subprocess.Popen([sys.executable, "-B", tmp_path / "double.py", *arguments], **pipes)


@OUR_CACHE
def test_a_damaged_file_is_compiled_again_and_replaced(start, cache):
    assert start().communicate() == ("42 compiled\n", "")
    (file,) = cache.iterdir()
    file.write_bytes(b"")
    assert start().communicate() == ("42 compiled\n", "")
    assert start().communicate() == ("42 loaded\n", "")


@pytest.mark.parametrize(
    "damage",
    [lambda whole: whole[:-1], lambda whole: whole[:-1] + b"?", lambda whole: bytes(len(whole))],
    ids=["cut short", "one byte changed", "zeroed"],
)
def test_damaged_code_is_never_loaded(cache, damage):
    entry = Entry("kernel", "key")
    entry.write(b"machine code")
    assert entry.read() == b"machine code"
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert entry.read() is None


@OUR_CACHE
def test_a_full_cache_is_named_and_left_without_half_a_file(start, cache):
    answer, warning = start("100").communicate()
    assert answer == "42 compiled\n"
    assert warning.startswith(f"{cache}: cannot keep compiled code here")
    assert not list(cache.iterdir())


@OUR_CACHE
def test_a_cache_that_cannot_be_written_is_named_and_bypassed(start, cache):
    cache.touch()  # permissions would not hold back root
    answer, warning = start().communicate()
    assert answer == "42 compiled\n"
    assert warning.count("Set NUMBA_CACHE_DIR") == 1


def test_a_cache_that_takes_no_more_is_still_read(start):
    start().communicate()
    assert start("0").communicate() == ("42 loaded\n", "")


@OUR_CACHE
def test_of_processes_that_start_together_only_one_compiles(start):
    answers = [process.communicate()[0] for process in [start() for _ in range(3)]]
    assert sorted(answers) == ["42 compiled\n", "42 loaded\n", "42 loaded\n"]


def test_a_claim_that_is_never_given_up_does_not_stop_others(cache):
    first, second = Entry("kernel", "key"), Entry("kernel", "key")
    with first.claimed(), second.claimed(patience_s=0.1):
        second.write(b"machine code")
    assert first.read() == b"machine code"
