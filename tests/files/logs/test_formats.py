"""One log in every format."""

import bz2
import gzip
import json
import lzma
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

import jnzs
from jnzs.files.logs import formats
from jnzs.files.matlab import Unreadable, read_mat
from tests.files.logs.conftest import as_rows

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.column_stack([np.arange(12) / 8, np.random.default_rng(0).normal(size=(12, 4)).round(3)])
FRAME = pd.DataFrame(ROWS, columns=["t", "x1", "x2", "u1", "u2"])
VARIABLES = {"t": ROWS[:, 0], "x": ROWS[:, 1:3], "u": ROWS[:, 3:], "A": np.eye(2)}
STAMPS = pd.date_range("2025-01-31 23:59:59", periods=12, freq="125ms", tz="Europe/Berlin")
STAMPED = FRAME.drop(columns="t").set_index(STAMPS)


def save_v73(path, variables):
    """As MATLAB does: a header before the HDF5 data, matrices by column, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, content in value.items():
                put(node, field, content)
        elif isinstance(value, list):
            cells = [[put(file.require_group("#refs#"), f"{name}{k}", cell).ref] for k, cell in enumerate(value)]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_simulink(path):
    signals = np.array([(ROWS[:, 3], "u1"), (ROWS[:, 4], "u2")], [("values", object), ("label", object)])
    states = {"time": ROWS[:, 0], "signals": {"values": ROWS[:, 1:3], "label": "", "dimensions": 2}}
    scipy.io.savemat(path, {"out": {"x": states, "scope": {"time": ROWS[:, 0], "signals": signals}}})


def save_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Rig 3"]}).to_excel(book, sheet_name="About")
        pd.DataFrame().to_excel(book, sheet_name="Empty")
        STAMPED.tz_localize(None).to_excel(book, sheet_name="Run", startrow=2, startcol=1)


def save_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run/log.csv", FRAME.to_csv())


WRITERS = {
    "log.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode("utf-16"))),
    "log.csv.bz2": lambda path: path.write_bytes(bz2.compress(STAMPED.to_csv().encode())),
    "log.parquet.xz": lambda path: path.write_bytes(lzma.compress(FRAME.to_parquet())),
    "log.zip": save_zip,
    "log.mat": lambda path: scipy.io.savemat(path, VARIABLES, do_compression=True),
    "v4.mat": lambda path: scipy.io.savemat(path, VARIABLES, format="4"),
    "step.mat": lambda path: scipy.io.savemat(path, {"Ts": 0.125, "x": ROWS[:, 1:3].T, "u": ROWS[:, 3:].T}),
    "v73.mat": lambda path: save_v73(path, {"log": VARIABLES | {"u": [ROWS[:, 3], ROWS[:, 4]], "by": "rig"}}),
    "simulink.mat": save_simulink,
    "log.npz": lambda path: np.savez(path, **VARIABLES),
    "log.json": lambda path: path.write_text(json.dumps(FRAME.to_dict("list"))),
    "log.xlsx": save_workbook,
    "log.parquet": STAMPED.to_parquet,
    "log.feather": FRAME.to_feather,
}
TABLES = {
    "pandas": FRAME,
    "named index": FRAME.set_index("t"),
    "stamps as the index": STAMPED,
    "durations": FRAME.assign(t=STAMPS - STAMPS[0]),
    "nullable": FRAME.convert_dtypes(),
    "text": FRAME.assign(t=STAMPS).astype(str),
    "two levels": FRAME.set_axis(pd.MultiIndex.from_arrays([FRAME.columns, list("smmNN")]), axis=1),
    "arrow": pa.table(FRAME),
    "from loadmat": {"Ts": np.array([[0.125]]), "x": ROWS[:, 1:3], "u": ROWS[:, 3:], "notes": [[1], [1, 2]]},
    "dictionary": VARIABLES | {"u": [ROWS[:, 3:4], ROWS[:, 4:]]},
    "records": FRAME.to_records(),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers_and_says_if_it_is_cut_off(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(as_rows(jnzs.read_log(path)), ROWS)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=name):
        jnzs.read_log(path)


@pytest.mark.parametrize("name", TABLES)
def test_every_table_gives_the_same_numbers(name):
    np.testing.assert_array_equal(as_rows(jnzs.read_log(TABLES[name])), ROWS)


def test_a_bare_matrix_is_read_by_number(tmp_path):
    np.save(tmp_path / "log.npy", ROWS)
    scipy.io.savemat(tmp_path / "log.mat", {"K": np.eye(2), "data": ROWS.T})
    for source in ROWS, pd.DataFrame(ROWS), tmp_path / "log.npy", tmp_path / "log.mat":
        np.testing.assert_array_equal(as_rows(jnzs.read_log(source, time=1, states=[2, 3], inputs=["4", "5"])), ROWS)


def test_the_name_of_a_matrix_stands_for_its_columns():
    log = jnzs.read_log({"t": ROWS[:, 0], "pos": ROWS[:, 1:3], "force": ROWS[:-1, 3:]}, states="pos", inputs=["force"])
    assert log.names.inputs == [["force:1", "force:2"]]
    np.testing.assert_array_equal(as_rows(log)[:-1], ROWS[:-1])
    with pytest.raises(ValueError, match="'x:1' has 5 samples, but 't' has 12"):
        jnzs.read_log(VARIABLES | {"x": ROWS[:5, 1:3]})


def test_a_frame_is_repaired_like_a_file_and_left_as_it_was():
    frame = FRAME.assign(t=STAMPS.as_unit("ns").asi8 + 1, u1=FRAME.u1.where(FRAME.index != 3))
    with pytest.warns(UserWarning) as caught:
        log = jnzs.read_log(frame)
    assert ["Unix time in ns" in str(caught[0].message), "1 row (row 4)" in str(caught[1].message)] == [True, True]
    np.testing.assert_array_equal(log.t, ROWS[:, 0])
    assert log.u[0][3, 0] == ROWS[2, 3]
    assert np.isnan(frame.u1[3])


def test_a_sheet_keeps_its_rows_and_columns_and_can_be_chosen(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "runs.xlsx") as book:
        FRAME.to_excel(book, sheet_name="First", index=False)
        FRAME.assign(x2=["ERR", *ROWS[1:, 2]]).to_excel(book, sheet_name="Second", index=False, startrow=2, startcol=1)
    with pytest.warns(UserWarning, match="Read the sheet 'First', and not 'Second'"):
        np.testing.assert_array_equal(as_rows(jnzs.read_log(path, decimal=",")), ROWS)
    for sheet in "Second", 2:
        with pytest.raises(ValueError, match=r"Row 4, column 4 \('x2'\)"):
            jnzs.read_log(path, sheet=sheet)
    with pytest.raises(ValueError, match="The sheets are 'First', 'Second'"):
        jnzs.read_log(path, sheet="Third")


def test_what_would_unpack_past_the_limits_is_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(ValueError, match="reaches to cell XFD1048576"):
        jnzs.read_log(tmp_path / "wide.xlsx")
    monkeypatch.setattr(formats, "MAX_BYTES", 2**20)
    (tmp_path / "log.gz").write_bytes(gzip.compress(bytes(2**21)))
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("x", (2**30,), float, chunks=True)
    for name in "log.gz", "log.h5":
        with pytest.raises(ValueError, match="Unpacked, the file holds more than 1 MiB"):
            jnzs.read_log(tmp_path / name)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    save_workbook(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match="pip install python-calamine"):
        jnzs.read_log(tmp_path / "log.xlsx")


def test_matlab_73_gives_what_older_versions_give(tmp_path):
    matrix = np.arange(6.0).reshape(2, 3)
    save_v73(tmp_path / "new.mat", {"A": matrix, "B": [matrix, 2.0], "game": {"dt": 0.5, "name": "Wägen"}, "sys": 0})
    with h5py.File(tmp_path / "new.mat", "r+") as file:
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
        sparse = file.create_group("S")
        sparse.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        sparse.update(data=[7.0], ir=np.array([1], "u8"), jc=np.array([0, 0, 0, 1], "u8"))
    found = read_mat(tmp_path / "new.mat", 2**20)
    assert isinstance(found.pop("sys"), Unreadable)
    expected = {"A": matrix, "B": [matrix, 2], "game": {"dt": 0.5, "name": "Wägen"}, "S": [[0, 0, 0], [0, 0, 7]]}
    np.testing.assert_equal(found, expected)
