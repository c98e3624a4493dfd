"""What packtwin writes reads back exactly, is never a formula, and never leaves half a file."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.twin.logs.drive import CLEAN, CURRENT_A, VOLTAGE_V, export
from twin.logs.log import Log
from twin.logs.reading.reader import read_log
from twin.logs.writing import TableWriter, log_columns, write_log, write_table


@given(arrays(np.float64, (5, 12), elements=st.floats(-20, 20)), st.floats(0, 2e9))
def test_a_log_reads_back_bit_for_bit(tmp_path_factory, values, start_s):
    log = Log(start_s + np.cumsum(np.abs(values[0])), values[1], values[2], values[3], values[3:].T, values[4] / 20)
    write_log(path := tmp_path_factory.mktemp("log") / "log.csv", log)
    np.testing.assert_equal(log_columns(read_log(path, current_sign="charge-positive")), log_columns(log))


@given(st.lists(st.text('=+-@\t\r\n ;,"a1\uff1d', min_size=1), min_size=1, max_size=5), st.sampled_from(",;\t"))
def test_no_text_becomes_a_formula_whichever_separator_a_spreadsheet_assumes(tmp_path_factory, texts, separator):
    write_table(path := tmp_path_factory.mktemp("table") / "t.csv", {"n": np.ones(len(texts)), texts[0]: texts})
    with path.open(newline="", encoding="utf-8") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for cell in cells)


def test_numbers_flags_and_text_keep_their_values(tmp_path):
    columns = {"x": [-1.5, np.nan, np.inf], "n": [1, -2, 3], "ok": [True, False, True], "text": ['a,"b"', "=1+1", "é"]}
    write_table(tmp_path / "t.csv", columns)
    assert list(csv.reader((tmp_path / "t.csv").read_text("utf-8").splitlines()))[1:] == [
        ["-1.5", "1", "true", 'a,"b"'],
        ["", "-2", "false", "'=1+1"],
        ["inf", "3", "true", "é"],
    ]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupt(stage, done):
        raise KeyboardInterrupt

    (path := tmp_path / "t.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(path, {"x": [1.0]}, progress=interrupt)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_appending_writer_adds_columns_and_never_overwrites(tmp_path):
    with TableWriter(tmp_path / "t.csv") as writer:
        writer.append({"a": ["two\nlines"]})
        writer.append({"b": [2]})
    assert (tmp_path / "t.csv").read_text() == 'a,b\n"two\nlines",\n,2\n'
    with pytest.raises(FileExistsError):
        TableWriter(tmp_path / "t.csv").append({"a": [1]})


def test_convert_writes_the_clean_log_from_a_pipe_and_sums_it_up(packtwin, tmp_path):
    content = export("Time;I_pack;I_charger;U;Temp", lambda t, i, v, c: f"{t};{i * 1000};0;{v};{c}")
    flags = ["--column", "current=I_pack", "--unit", "current=mA", "--json"]
    done = packtwin("convert", "/dev/stdin", "--out", tmp_path / "log.csv", *flags, input=content)
    assert (tmp_path / "log.csv").read_text() == CLEAN
    assert 'current_a from "I_pack" (mA)' in done.stderr
    summary = json.loads(done.stdout)
    assert (summary["rows"], summary["duration_s"], summary["voltage_max_v"]) == (40, 1170, VOLTAGE_V.max())
    assert summary["net_ah"] == pytest.approx(CURRENT_A[1:].sum() * 30 / 3600)


def test_convert_never_overwrites_its_input(packtwin, tmp_path):
    (path := tmp_path / "export.csv").write_text(content := CLEAN.upper())
    done = packtwin("convert", path, "--out", tmp_path / "." / "export.csv")
    assert (done.returncode, len(done.stderr.splitlines()), path.read_text()) == (1, 1, content)


def test_reading_a_csv_imports_no_heavy_library(tmp_path):
    (tmp_path / "log.csv").write_text(CLEAN)
    script = "import sys; from twin.logs.reading.reader import read_log; read_log(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "log.csv"], capture_output=True, text=True)
    assert "numpy" in done.stdout.split()
    assert not {"scipy", "numba", "pandas", "pydantic", "python_calamine"} & set(done.stdout.split())
