"""Missing values, repeated rows and rows out of order."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")

GAPS = "t,x1,u1\n0,0,5\n1,,6\n,7,7\n3,3,\n4,4,8\n"


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        ("auto", [[0, 0, 5], [3, 3, 6], [4, 4, 8]]),
        ("skip", [[0, 0, 5], [4, 4, 8]]),
        ("hold", [[0, 0, 5], [1, 0, 6], [3, 3, 6], [4, 4, 8]]),
        ("interpolate", [[0, 0, 5], [1, 1, 6], [3, 3, 6], [4, 4, 8]]),
    ],
)
def test_each_way_with_missing_values(read, missing, expected):
    with pytest.warns(UserWarning, match=f"left out {5 - len(expected)} row"):
        assert read(GAPS, missing=missing).tolist() == expected


def test_missing_values_can_be_refused(read):
    with pytest.raises(ValueError, match=r"Row 3, column 2 \('x1'\).* 3 of 5 rows"):
        read(GAPS, missing="refuse")


def test_signals_that_never_share_a_row_need_filling(read):
    text = "t,x1,x2,u1\n0,0,,1\n1,,1,\n2,2,,\n3,,3,\n"
    with pytest.raises(ValueError, match="interpolate"):
        read(text)
    with pytest.warns(UserWarning, match="interpolated"):
        assert read(text, missing="interpolate").tolist() == [[1, 1, 1, 1], [2, 2, 2, 1]]


def test_a_missing_sample_still_takes_its_sample_time(read):
    with pytest.warns(UserWarning, match="left out 2 rows"):
        found = read("x1,u1\n,\n1,2\n,\nNaN,2\n\n3,4\n,\n", sample_time=0.5)
    assert found.tolist() == [[0, 1, 2], [1.5, 3, 4]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,2\n1,3,4\n1,3,4\n2,5,6", r"Merged 1 row \(row 4\)"),
        ("0,1,2\n1,3,9\n1,3,4\n2,5,6", "In 1 the values differed"),
        ("0,1,\n0,,2\n1,,4\n1,3,\n2,5,6", "Merged 2 rows"),
        ("0,1,2\n1,3,4\n2,5,6\n0,1,2\n1,3,4", "2 rows .* repeated earlier ones"),
        ("2,5,6\n1,3,4\n0,1,2", "reversed"),
        ("0,1,2\n1,3,4\n2,5,6\n0,0,7\n0,0,7", "2 rows .* at the end with the time 0"),
    ],
)
def test_repeated_and_reversed_rows(read, rows, message):
    with pytest.warns(UserWarning, match=message):
        assert read("t,x1,u1\n" + rows).tolist() == [[0, 1, 2], [1, 3, 4], [2, 5, 6]]


def test_a_coarse_clock_is_refused_with_remedies_that_work(read):
    text = "t,x1,u1\n" + "".join(f"{k // 10},{k},0\n" for k in range(1001))
    with pytest.raises(ValueError, match=r"Row 3, column 1.* 900 of 1,001 rows.*sample_time.* 0.1 s apart"):
        read(text)
    np.testing.assert_array_equal(read(text, sample_time=0.1)[:, 1], np.arange(1001))
    with pytest.warns(UserWarning, match="the last were kept"):
        assert read(text, repeated="last")[:2, 1].tolist() == [9, 19]


def test_time_that_runs_backwards_is_refused(read):
    with pytest.raises(ValueError, match=r"Row 6, column 1 .*backwards, to 0 s from 1 s in row 5"):
        read("Title\n\nt,x1,u1\n0,1,2\n1,3,4\n0,5,6\n1,7,8\n")
    with pytest.raises(ValueError, match="stands still"):
        read("t,x1,u1\n0,1,2\n0,1,2\n", repeated="refuse")
