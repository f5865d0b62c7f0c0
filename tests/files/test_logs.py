"""Logs as people save them give the clean file's numbers, and anything else an error that says where."""

import os
import threading

import numpy as np
import pytest

import jnzs
from jnzs.files import logs, table

ROWS = np.array([[0, 1.5, -0.25, 0.125, 1200.5], [0.5, 1.625, -5e-6, 0.125, 3], [1, 1234.5, -0.3, 0.5, 3]])
HEADER = "t,x1,x2,u1_1,u2_1"


def as_csv(rows):
    return "".join(f"{line}\n" for line in [HEADER, *(",".join(map(repr, row)) for row in rows.tolist())])


def each_line(change, header=None):
    return lambda text: "".join(
        (header if header and k == 0 else change(line)) + "\n" for k, line in enumerate(text.splitlines())
    )


def european(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        log = jnzs.read_log(path, **options)
        return np.column_stack([log.t, log.x, *log.u, *(log.y or ())])

    return read


@pytest.fixture
def long_rows(rng, monkeypatch):
    """Enough rows for many blocks, so that the fast parser reads most of them."""
    monkeypatch.setattr(table.read_lines, "__defaults__", (2000,))
    rows = rng.normal(size=(400, 5)) * 10.0 ** rng.integers(-6, 6, (400, 5))
    return np.column_stack([np.arange(400) / 8, rows[:, 1:]])


FORMS = {
    "plain": str,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: ("Prüfstand 20 °C\n" + text).encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "doubled returns": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "decimal commas": european,
    "spreadsheet": lambda text: ("Rig 3\r\n\r\n" + european(text).upper()).encode("utf-16"),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: european(text).replace(";", "\t"),
    "savetxt": lambda text: "# " + text.replace(",", "   "),
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "spaces": lambda text: text.replace(",", " , "),
    "minus sign": lambda text: text.replace("-", "−"),
    "title": lambda text: 'sep=,\nLog of t x1 x2 u1_1 u2_1\n5" pipe,200,Hz\n,,,,\n' + text,
    "units row": lambda text: text.replace("\n", "\ns,m,m/s,1,N\n", 1),
    "units in names": lambda text: text.replace(HEADER, "Time (s),x_1 [m],X2/mm,u1[1],U2"),
    "empty rows": each_line(lambda line: line + "\n,,,,\n  \n# 1,2,3,4,5"),
    "reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "extra columns": each_line(lambda line: f'7,{line},"a, b",,NaN', f",{HEADER},note,y1,T"),
    "notes of two lines": each_line(lambda line: f'{line},"first\nsecond"', f"{HEADER},note"),
    "notes left off": each_line(lambda line: line + ",ok" * (len(line) % 2), f"{HEADER},note"),
    "separator at the end": each_line(lambda line: line + ",", HEADER),
    "header repeated": each_line(lambda line: f"{line}\n{HEADER}", HEADER),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(read, long_rows, form):
    for rows in ROWS, long_rows:
        np.testing.assert_array_equal(read(FORMS[form](as_csv(rows))), rows)


@pytest.mark.parametrize("form", ["plain", "decimal commas", "doubled returns", "extra columns", "quoted", "savetxt"])
def test_ordinary_forms_stay_on_the_fast_parser(read, long_rows, monkeypatch, form):
    careful, blocks = table.Table._careful, []
    monkeypatch.setattr(table.Table, "_careful", lambda self, text: blocks.append(text) or careful(self, text))
    read(FORMS[form](as_csv(long_rows)))
    assert len(blocks) == 1


@pytest.mark.parametrize("form", [str, european])
@pytest.mark.parametrize("cell", ["", "NaN", "inf", "1e999", "#N/A", "1_0", "12 V"])
def test_a_bad_cell_is_found_wherever_it_is(read, long_rows, rng, cell, form):
    for row, column in zip(rng.integers(2, 402, 5).tolist(), range(5), strict=True):
        lines = [line.split(",") for line in as_csv(long_rows).splitlines()]
        lines[row - 1][column] = cell
        with pytest.raises(ValueError, match=rf"log.csv: Row {row}, column {column + 1} \('{lines[0][column]}'\)"):
            read(form("\n".join(map(",".join, lines))))


def test_time_that_does_not_increase_is_found_across_blocks(read, long_rows):
    for k in range(100, 130):
        rows = long_rows.copy()
        rows[k, 0] = rows[k - 1 - k % 2, 0]
        with pytest.raises(ValueError, match=rf"Row {k + 4}, column 1 .*{'backwards' if k % 2 else 'stands still'}"):
            read("Title\n\n" + as_csv(rows))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("90,1,200.5,2,3,4", "Row 402, column 6: The row has 6 cells"),
        ("90,1,2", r"Row 402, column 4 \('u1_1'\): The row ends"),
        ('90,"1,200",2,3,4', "Row 402, column 2 .* could be 1.200 or 1200"),
        ('90,1,2,3,4,"\n91,1,2,3,4\n92,1,2,3,4,"', "Row 402, column 6: A quotation mark is not closed"),
        ("Total,1,2,3,4", "Row 402, column 1 .*'Total' is not a number"),
    ],
)
def test_a_row_that_could_be_misread_is_refused(read, long_rows, line, message):
    with pytest.raises(ValueError, match=message):
        read(as_csv(long_rows) + line)


def test_a_point_among_decimal_commas_is_not_taken_for_one(read, long_rows):
    text = european(as_csv(long_rows)) + "90;1.234;1.234,5;1 234,5;1,234\n"
    with pytest.raises(ValueError, match=r"Row 402, column 2 .* could be 1.234 or 1234"):
        read(text)
    assert read(text, decimal=",")[-1].tolist() == [90, 1234, 1234.5, 1234.5, 1.234]


def test_a_file_that_never_shows_its_decimal_mark_needs_the_option(read):
    text = "t;x1;u1\n1;1,250;2\n2;3,500;4\n"
    with pytest.raises(ValueError, match=r"Row 2, column 2 .*decimal"):
        read(text)
    assert read(text, decimal=",")[:, 1].tolist() == [1.25, 3.5]
    assert read(text, decimal=".")[:, 1].tolist() == [1250, 3500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no samples"),
        ("1,2,3\n4,5,6", "No row names the columns"),
        ("t,x1,x3,u1\n0,1,2,3", "no column 'x2'"),
        ("t,x0,x1,u1\n0,1,2,3", "numbering starts at 1"),
        ("t,x1,X1,u1\n0,1,2,3", "Columns 2 and 3 could both be 'x1'"),
        ("t,x1,u1\n0,0,1,5,2,5\n0,1,1,7,2,5", "Row 2, column 4.*needs quotes"),
        ("t,x1,u1\n01/02/2024 10:00,1,2", "Row 2, column 1.*in seconds"),
        (b"PK\x03\x04....", "workbook"),
    ],
)
def test_a_file_that_is_no_log_says_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_own_names_and_outputs(read):
    text = "Зонд;Kraft (N);Zeit;Höhe;Lage [m];b\n9;4;0;3;2;5\n"
    names = {"time": "zeit", "states": ["Lage", "HÖHE"], "inputs": ["Kraft (N)", ["b"]]}
    assert read(text, **names, outputs=["Зонд", "Lage"]).tolist() == [[0, 2, 3, 4, 5, 9, 2]]
    assert read(text.encode("cp1252", "replace"), **names).tolist() == [[0, 2, 3, 4, 5]]
    assert read("t,Зонд,u1,y1\n0,1,2,3".encode("cp1251"), states="зонд", encoding="cp1251").tolist() == [[0, 1, 2, 3]]
    with pytest.raises(ValueError, match="two roles"):
        read(text, **names | {"states": ["b"]})


@pytest.mark.parametrize("clock", ["1700000000.{:03}", "2025-01-31T23:59:59.{:03}Z", "14:05:09.{:03}"])
def test_clock_times_keep_every_digit(read, long_rows, clock):
    text = "t,x1,u1\n" + "".join(f"{clock.format(k + 7)},0.5,2\n" for k in range(900))
    for form in str, european:
        np.testing.assert_array_equal(read(form(text))[:, 0], np.arange(900) / 1000)


@pytest.mark.parametrize("header", ["t [ms],x1,u1", "time_ms,x1,u1", "t,x1,u1\n[ms],m,N"])
def test_a_stated_time_unit_becomes_seconds(read, header):
    with pytest.warns(UserWarning, match="converted to seconds"):
        assert read(header + "\n0,1,2\n250,1,2")[:, 0].tolist() == [0, 0.25]


def test_limits(read, long_rows, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="longer than"):
        read("t," * 2**20)
    monkeypatch.setattr(logs, "MAX_NUMBERS", 1000)
    with pytest.raises(ValueError, match="more than 1,000 numbers"):
        read(as_csv(long_rows))
    monkeypatch.setattr(logs, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="more than 1 MiB"):
        read(b"0" * 2**21)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_log_may_be_a_pipe(tmp_path, long_rows):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[as_csv(long_rows)], daemon=True).start()
    np.testing.assert_array_equal(jnzs.read_log(pipe).x, long_rows[:, 1:3])
