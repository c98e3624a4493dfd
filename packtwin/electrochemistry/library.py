"""PyBaMM and its BPX parser, kept from prompting, calling out, printing and leaving files."""

import contextlib
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

from twin.errors import missing_extra
from twin.text.escaping import printable

_LONGEST_CAUSE = 200  # characters


def load_pybamm() -> Any:
    """The module `pybamm`. Raises PacktwinError that names the extra if it or `bpx` is missing."""
    # Without this, the import asks on the terminal whether PyBaMM may send usage data.
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        with warnings.catch_warnings(action="ignore"):
            import bpx  # noqa: F401
            import pybamm
    except ImportError as error:
        raise missing_extra("a fit from a BPX file or a PyBaMM parameter set", "pybamm") from error
    return pybamm


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hold back PyBaMM's warnings and log. What matters of them goes into the fit's notes or its error."""
    logger = load_pybamm().logger
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def own_temporary_folder() -> Iterator[None]:
    """`bpx` writes each expression to a temporary file that it never removes. Meanwhile those go into one folder."""
    usual = tempfile.tempdir
    with tempfile.TemporaryDirectory(prefix="packtwin-") as folder:
        tempfile.tempdir = folder
        try:
            yield
        finally:
            tempfile.tempdir = usual


def cause_of(error: Exception) -> str:
    """The first sentence of a library's error, without its full stop."""
    text = str(error.args[-1] if error.args else "").strip() or type(error).__name__
    return printable(text.splitlines()[0].split(". ")[0][:_LONGEST_CAUSE].rstrip(". "))
