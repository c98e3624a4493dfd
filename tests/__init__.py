"""The tests, in folders named as the source's are."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
