"""What loggers and archives add to their samples is never read as a sample or as a wrong time without a word."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jnzs

pytestmark = pytest.mark.filterwarnings("error")

STEPS = np.arange(300)
X = 20 + STEPS / 4
BODY = "".join(f"{k},{X[k]:.2f},{k % 7}.25\n" for k in STEPS)
BY_NUMBER = {"states": [2], "inputs": [3]}


def log(header, times):
    return header + "".join(f"{time},{x},1.5\n" for time, x in zip(times, X, strict=True))


@pytest.mark.parametrize("columns", [{}, BY_NUMBER])
@pytest.mark.parametrize(
    ("above", "below"),
    [("", "Total,9.5,9\n"), ("", "\nMittel,9.5,9\nStreuung,1.5,1\n,,\n"), ("", ",9.5,9"), ("Gain,2.5,1.5\n", "")],
)
def test_totals_and_settings_are_no_samples(read, long_rows, above, below, columns):
    with pytest.warns(UserWarning, match="labelled unlike the samples"):
        found = read(f"n,x1,u1\n{above}{BODY}{below}", sample_time=2, **columns)
    np.testing.assert_array_equal(found[:, :2], np.column_stack([2 * STEPS, X]))


def test_totals_below_a_heading_or_beside_other_labels(read):
    with pytest.warns(UserWarning, match=r"1 row \(row 302\) at the start or the end"):
        assert len(read(log("run,x1,u1\n", ["A"] * 300) + "Mean,9.5,9\n", sample_time=1)) == 300
    with pytest.warns(UserWarning, match="Left out 1 row"):
        assert len(read(f"n,x1,u1\n{BODY}\n,Sum,Sum\n44850,9.5,9\n", sample_time=1)) == 300


def test_other_text_in_an_unused_column_costs_no_sample(read):
    for first in ["A"] * 299 + ["B"], [*range(150), "ERR", *range(149)], [*range(200), *[""] * 100]:
        np.testing.assert_array_equal(read(log("n,x1,u1\n", first), sample_time=1)[:, 1], X)


def test_the_totals_of_a_data_frame():
    frame = pd.DataFrame({"x1": X, "u1": 1.0})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(UserWarning, match="row 301"):
        np.testing.assert_array_equal(jnzs.read_log(frame, sample_time=1).x[:, 0], X)


def test_settings_above_the_names_of_a_labview_file(tmp_path):
    head = "Channels,2,\nSamples,300,300\nX0,0.0,0.0\nDelta_X,1.0,1.0\n***End_of_Header***,,\nX_Value,a,b,Comment\n"
    (path := tmp_path / "log.lvm").write_text((head + BODY).replace(",", "\t"))
    found = jnzs.read_log(path, time=1, **BY_NUMBER)
    np.testing.assert_array_equal(found.x[:, 0], X)
    assert found.names.states == ["a"]


@pytest.mark.parametrize("step", [10**7, 1_001_000_000])
@pytest.mark.parametrize(
    "names",
    ["sec,nanosec", "secs,nsecs", "header.stamp.sec,header.stamp.nanosec", "header_stamp_sec,header_stamp_nanosec", ""],
)
def test_ros_stamps_are_joined(read, long_rows, names, step):
    stamps = np.divmod(1_700_000_000_250_000_000 + step * STEPS, 10**9)
    text = log(names and f"{names},x1,u1\n", map("{},{}".format, *stamps))
    with pytest.warns(UserWarning, match="The time is the sum of"):
        found = read(text, **({} if names else {"time": 1, "states": [3], "inputs": [4]}))
    np.testing.assert_allclose(found[:, :2], np.column_stack([step * STEPS / 1e9, X]), rtol=0, atol=1e-12)
    if names:
        frame = dict(sorted(zip(names.split(","), stamps, strict=True))) | {"x1": X, "u1": X}
        with pytest.warns(UserWarning, match="The time is the sum of"):
            np.testing.assert_array_equal(jnzs.read_log(frame).t, found[:, 0])


def test_milliseconds_are_added_only_where_they_are_part_of_a_second(read):
    times = [f"12:{k * 3 // 120:02}:{k * 3 // 2 % 60:02},{k % 2 * 500}" for k in STEPS]
    with pytest.warns(UserWarning, match="sum of 'Time' and 'Millisecond'"):
        np.testing.assert_array_equal(read(log("Time,Millisecond,x1,u1\n", times))[:, 0], 1.5 * STEPS)
    with pytest.warns(UserWarning, match="'millis' was not added"):
        np.testing.assert_array_equal(read(log("t,millis,x1,u1\n", (f"{k},{k}000" for k in STEPS)))[:, 0], STEPS)
    np.testing.assert_array_equal(read(log("t,ms,x1,u1\n", (f"{k / 2},7" for k in STEPS)))[:, 0], STEPS / 2)


@pytest.mark.parametrize(("form", "step"), [("%Y%m%d", 86400), ("%Y%m%d%H", 3600), ("%Y%m%d%H%M", 1800), ("%H%M%S", 2)])
def test_a_date_or_a_time_of_day_as_one_number(read, form, step):
    start = datetime.datetime(2020, 2, 27, 23, 57)
    text = log("time,x1,u1\n", ((start + datetime.timedelta(seconds=k * step)).strftime(form) for k in range(300)))
    with pytest.warns(UserWarning, match="has the form"):
        np.testing.assert_array_equal(read(text)[:, 0], step * STEPS)


@pytest.mark.parametrize("start", [120_000, 20_200_101, 2_020_010_100])
def test_a_counter_is_not_taken_for_one(read, start):
    np.testing.assert_array_equal(np.diff(read(log("t,x1,u1\n", start + STEPS))[:, 0]), 1)


@pytest.mark.parametrize("code", ["-9999", "-999.9", "9.9e37"])
def test_a_code_for_a_missing_value(read, code):
    text = "t,x1,u1\n" + BODY.replace("21.00", code)
    with pytest.warns(UserWarning, match=r"Column 2 .* \(row 6\), far from its other values"):
        assert read(text)[4, 1] == float(code)
    with pytest.warns(UserWarning, match="missing"):
        np.testing.assert_array_equal(read(text, missing="interpolate")[:, 1], X)
    assert read("t,x1,u1\n0,1.5,0\n1,2.5,999\n2,3.5,0\n", missing="skip")[1, 2] == 999


def test_a_last_number_that_was_cut_short(read, long_rows):
    assert len(read("t,x1,u1\n" + BODY.rstrip())) == 300
    with pytest.warns(UserWarning, match=r"left out 1 row \(row 301\)"):
        assert len(read("t,x1,u1\n" + BODY[:-2])) == 299


def test_a_column_of_text_is_no_fraction(read):
    np.testing.assert_array_equal(read(log("t,ms,x1,u1\n", (f"{k},idle" for k in STEPS)))[:, 0], STEPS)


def test_masked_values_are_missing():
    table = np.ma.masked_equal([[0, 1, 5], [1, -200, 6], [2, 3, 7], [3, 4, 8]], -200)
    for given in table, dict(zip("abc", table.T, strict=True)):
        with pytest.warns(UserWarning, match=r"left out 1 row \(row 2\)"):
            assert jnzs.read_log(given, time=1, **BY_NUMBER).x[:, 0].tolist() == [1, 3, 4]
