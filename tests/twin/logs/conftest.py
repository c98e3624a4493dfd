import pytest

from twin.logs.reading.reader import read_log


@pytest.fixture
def read(tmp_path):
    """`read(content, **options)` gives the log in a file with that content, and all that the reader said."""

    def run(content, **options):
        path = tmp_path / "export.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        notes = []
        return read_log(path, note=notes.append, **options), "\n".join(notes)

    return run
