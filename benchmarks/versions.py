"""The versions of packtwin that are measured side by side: this one, and perhaps an earlier commit."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parent.parent
_EARLIER = "PACKTWIN_BENCHMARK_AGAINST"  # a variable, as each benchmark has a process of its own


class Version(NamedTuple):
    """A tree of source, run with this environment's libraries."""

    root: Path

    def command(self, module: str, *arguments: str) -> list[str]:
        return [sys.executable, "-P", "-m", module, *arguments]

    def environment(self, **variables: str) -> dict[str, str]:
        cache = {} if self.root == _ROOT else {"NUMBA_CACHE_DIR": str(self.root / "cache")}
        return os.environ | {"PYTHONPATH": str(self.root)} | cache | variables


THIS = Version(_ROOT)


def versions() -> list[Version]:
    """This one comes first."""
    return [THIS, *([Version(Path(os.environ[_EARLIER]))] if _EARLIER in os.environ else [])]


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[None]:
    """Meanwhile `versions` has this commit too, in every process that is started."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        os.environ[_EARLIER] = folder
        try:
            yield
        finally:
            del os.environ[_EARLIER]
