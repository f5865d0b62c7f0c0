"""Logs as people save them give the clean file's numbers, and anything else an error that says where."""

import os
import re
import threading

import numpy as np
import pytest

import jnzs
from jnzs.files.logs import formats, progress, samples, table

pytestmark = pytest.mark.filterwarnings("error")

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
    "an old header in a comment": lambda text: "# t,u1_1,u2_1,x1,x2\n# 200 Hz\n" + text,
    "a comment that lists the columns": lambda text: text.replace("\n", "\n# t,u1_1,u2_1,x1,x2\n", 1),
    "commas in the header only": lambda text: "# " + text.replace(",", " ").replace(" ", ", ", 4),
    "row names of R": each_line(lambda line: f'"7",{line}', HEADER),
    "a remark in the first row only": lambda text: text.replace("\n", ",Ts\n", 1).replace("\n0.125,", ",4\n0.125,"),
    "python-control": lambda text: text.replace(HEADER, "time,x[0],x[1],u[0],u[1]"),
    "from zero": lambda text: text.replace(HEADER, "Elapsed time,x0,x1,u0,u1"),
    "simulink": lambda text: text.replace(HEADER, "time,x:1,x:2,u:1,u:2"),
    "ros": lambda text: text.replace(HEADER, "%time,field.x1,field.x2,field.u1,field.u2"),
}
HEADS = {
    "none": "",
    "a title": "Rig 3\n200,Hz\n\n",
    "names and units": "Rig 3,,,,\nclock,a,b,c,d\ns,m,1,N,N\n",
    "a comment": "# clock,a,b,c,d\n",
    "pandas": "0,1,2,3,4\n",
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


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("form", ["plain", "decimal commas", "tabs and decimal commas", "spaces", "utf-16"])
def test_columns_by_number_need_no_header(read, long_rows, head, form):
    for rows in ROWS, long_rows:
        content = FORMS[form](HEADS[head] + as_csv(rows).partition("\n")[2])
        np.testing.assert_array_equal(read(content, time=1, states=["2", 3], inputs=[4, 5]), rows)
        found = read(content, sample_time=rows[1, 0], states=[3], inputs=[[5, 4]])
        np.testing.assert_array_equal(found, rows[:, [0, 2, 4, 3]])


def test_a_spoilt_first_row_is_not_taken_for_a_header(read):
    columns = {"time": 1, "states": [2], "inputs": [3]}
    assert read("Time,1,2\n0,1.5,2\n1,2.5,3", **columns)[:, 1].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="Row 1, column 1: 'x0' is not a number"):
        read("x0,1.5,2\n1,2.5,3\n2,3.5,4", **columns)


def test_names_and_numbers_mix_and_the_log_tells_the_names(tmp_path):
    (path := tmp_path / "log.txt").write_text("Time (s)  Q [%]  7  T 2\n0  1  2  3\n0.5  4  5  6\n")
    log = jnzs.read_log(path, states=["7", 4], inputs=["2"])
    assert log.x.tolist() == [[2, 3], [5, 6]]
    assert log.names == ("Time (s)", ["7", "T 2"], [["Q [%]"]], [])
    path.write_text("  1.0e+00  2.0e+00\n  3.0e+00 -4.0e+00\n")
    log = jnzs.read_log(path, sample_time=2, inputs=[1], outputs=[2])
    assert log.x.shape == (2, 0)
    assert log.y[0].tolist() == [[2], [-4]]
    assert log.names == (None, [], [["column 1"]], [["column 2"]])


@pytest.mark.parametrize("header", ["t,y1,y2,u1", "time,y[0],y[1],u"])
def test_a_log_may_have_outputs_and_no_states(read, header):
    assert read(header + "\n0,1,2,3").tolist() == [[0, 3, 1, 2]]


@pytest.mark.parametrize("form", [str, european])
@pytest.mark.parametrize("cell", ["ERR", "1_0", "12 V"])
def test_a_bad_cell_is_found_wherever_it_is(read, long_rows, rng, cell, form):
    for row, column in zip(rng.integers(3, 402, 5).tolist(), range(5), strict=True):
        lines = [line.split(",") for line in as_csv(long_rows).splitlines()]
        lines[row - 1][column] = cell
        text = form("\n".join(map(",".join, lines)))
        with pytest.raises(
            ValueError, match=rf"log.csv: Row {row}, column {column + 1} \('{lines[0][column]}'\).*skip"
        ):
            read(text)
    with pytest.warns(UserWarning, match=rf"left out 1 row \(row {row}\)"):
        np.testing.assert_array_equal(read(text, missing="skip"), np.delete(long_rows, row - 2, 0))


@pytest.mark.parametrize("form", [str, european])
@pytest.mark.parametrize("cell", ["", "NaN", "-inf", "1e999", "#N/A", "NA", "null"])
def test_missing_cells_are_counted_and_stay_on_the_fast_parser(read, long_rows, monkeypatch, cell, form):
    careful, blocks = table.Table._careful, []
    monkeypatch.setattr(table.Table, "_careful", lambda self, text: blocks.append(text) or careful(self, text))
    spoilt = long_rows.copy()
    spoilt[1::2, 3:] = spoilt[2::8, 1] = np.nan
    with pytest.warns(UserWarning, match=r"in 200 rows \(the first is row 3\), and left out 50 rows") as caught:
        found = read(form(as_csv(spoilt).replace("nan", cell)))
    long_rows[1::2, 3:] = long_rows[::2, 3:]
    np.testing.assert_array_equal(found, np.delete(long_rows, np.s_[2::8], 0))
    assert len(caught) == len(blocks) == 1


def test_messages_and_a_last_row_that_was_cut_off_are_left_out(read, long_rows):
    lines = as_csv(long_rows).splitlines()
    lines.insert(200, "Heater on")
    with pytest.warns(UserWarning) as caught:
        np.testing.assert_array_equal(read("\n".join([*lines, "90,1.", "End of log"])), long_rows)
    assert "2 rows (the first is row 201) of text" in str(caught[0].message)
    assert "left out 1 row (row 403)" in str(caught[1].message)


def test_switches_are_numbers(read):
    assert read("t,x1,u1\n0,0.5,TRUE\n1,0.5,off")[:, 2].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("90,1,200.5,2,3,4", "Row 402, column 6: The row has 6 cells"),
        ("90,1,2\n91,1,2,3,4", r"Row 402, column 4 \('u1_1'\): The row ends"),
        ('90,"1,200",2,3,4', "Row 402, column 2 .* could be 1.200 or 1200"),
        ('90,1,2,3,4,"\n91,1,2,3,4\n92,1,2,3,4,"', "Row 402, column 6: A quotation mark is not closed"),
        ("Total,1,2,3,4", "Row 402, column 1 .*'Total' is not a number"),
        ("t,u1_1,u2_1,x1,x2", "Row 402 names the columns in another order"),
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
        ("t,x1,u1\n2024Q1,1,2", "Row 2, column 1.*sample_time"),
        ("x1,u1\n1,2", "no column 't'.*sample_time"),
        ("a,b,c\n1,2,3", "The columns are 'a', 'b', 'c'"),
        ("# t,x1,x2,u1\nt,x2,x1,force\n0,1,2,3", "Row 2 names the columns in another order"),
        ("t,x1,u1\n0,,1\n1,,2", r"Column 2 \('x1'\) holds no number"),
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": [0]}, "numbers from 1"),
        ({"time": 1, "states": [9], "inputs": [2]}, "the numbers run from 1 to 5"),
        ({"time": 1, "sample_time": 1}, "leave out the option time"),
        ({"sample_time": -1}, "positive"),
        ({"missing": "drop"}, "missing must be"),
        ({"time_unit": "ticks"}, "time_unit must be"),
        ({"sheet": 1}, "not a workbook"),
    ],
)
def test_a_wrong_option_is_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(as_csv(ROWS), **options)


def test_a_long_read_shows_progress(read, long_rows, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_DELAY", 0)
    for shown, expected in (
        (None, r"Reading log.csv: \d+% so far \.\.\.\n"),
        (True, r"\rReading log.csv: .*"),
        (False, ""),
    ):
        read(as_csv(long_rows), progress=shown)
        assert re.fullmatch(expected, capsys.readouterr().err)


def test_limits(read, long_rows, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="longer than"):
        read("t," * 2**20)
    monkeypatch.setattr(samples, "MAX_NUMBERS", 1000)
    with pytest.raises(ValueError, match="more than 1,000 numbers"):
        read(as_csv(long_rows))
    monkeypatch.setattr(formats, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="more than 1 MiB"):
        read(b"0" * 2**21)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_log_may_be_a_pipe(tmp_path, long_rows):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[as_csv(long_rows)], daemon=True).start()
    np.testing.assert_array_equal(jnzs.read_log(pipe).x, long_rows[:, 1:3])
