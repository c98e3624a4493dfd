"""A cached kernel must never outlive a change to the source that it was compiled from."""

import os
import subprocess
import sys

import pytest

RULE = "from twin.compiled import inline\n\n@inline\ndef rule():\n    return {}\n"
CALLER = "from twin.compiled import kernel\n{}\n\n@kernel\ndef answer():\n    return {}()\n"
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
