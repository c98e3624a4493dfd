"""Parquet, and compressed files that would expand beyond any log."""

import gzip
import io
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

from tests.twin.logs.drive import CURRENT_A, TEMPERATURE_C, TIME_S, VOLTAGE_V, assert_is_the_drive, mode
from twin.errors import PacktwinError
from twin.logs.reading import expansion


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO(), compression="zstd")
    return file.getvalue()


@pytest.mark.parametrize(
    "time",
    [
        TIME_S.astype(int),
        pa.array(
            np.datetime64("2025-03-14", "ns") + TIME_S.astype("timedelta64[s]"), pa.timestamp("ns", "Europe/Oslo")
        ),
        (TIME_S * 1000).astype("timedelta64[ms]"),
    ],
    ids=["seconds", "dates", "durations"],
)
def test_parquet_is_read_in_any_of_its_types(read, time):
    content = parquet(
        time=time,
        current=np.abs(CURRENT_A),
        voltage=VOLTAGE_V.astype(np.float32),
        temperature=list(map(str, TEMPERATURE_C)),
        status=[mode(current_a, "DCH", None, "CHA") for current_a in CURRENT_A],
        nested=[[1, 2]] * 40,
    )
    assert_is_the_drive(read(content)[0])


def test_parquet_that_is_damaged_or_lacks_its_extra_is_refused_with_the_way_out(read, monkeypatch):
    content = parquet(time=TIME_S, current=CURRENT_A, voltage=VOLTAGE_V)
    with pytest.raises(PacktwinError, match="damaged or cut short"):
        read(content[:-30])
    monkeypatch.delitem(sys.modules, "twin.logs.reading.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(PacktwinError, match=r"needs the extra packtwin\[parquet\]"):
        read(content)


ROWS = 400_000


def workbook(sheet="<row/>" * ROWS, stated_size=None):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", sheet)
        archive.infolist()[0].file_size = stated_size or len(sheet)
    return file.getvalue()


def matlab():
    scipy.io.savemat(file := io.BytesIO(), {"time": np.zeros(ROWS)}, do_compression=True)
    return file.getvalue()


BOMBS = {
    "gzip": lambda: gzip.compress(b"time_s,current_a,voltage_v\n" + b"0,0,4\n" * ROWS),
    "workbook": workbook,
    "workbook that understates its size": lambda: workbook(stated_size=10),
    "workbook with one far cell": lambda: workbook('<c r="XFD5000"><v>1</v></c>'),
    "matlab": matlab,
    "parquet": lambda: parquet(time=np.zeros(ROWS), current=np.zeros(ROWS), voltage=np.zeros(ROWS)),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_file_that_expands_out_of_all_proportion_is_refused(read, monkeypatch, name):
    monkeypatch.setattr(expansion, "_ALWAYS_ALLOWED", 2**20)
    with pytest.raises(PacktwinError, match="expand to more than the limit of 1 MB"):
        read(BOMBS[name]())
