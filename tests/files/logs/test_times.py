"""Every usual spelling of time gives seconds, and any other a warning or an error."""

import datetime

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")


def log(times, name="t", labels=""):
    return f"{name};x1;u1\n{labels}" + "".join(f"{time};0.5;2\n" for time in times)


def moments(start, step, count=300):
    return [datetime.datetime.fromisoformat(start) + datetime.timedelta(seconds=k * step) for k in range(count)]


@pytest.mark.parametrize("clock", ["1700000000.{:03}", "2025-01-31T23:59:59.{:03}Z", "14:05:09.{:03}", "0.{:03} sec"])
def test_clock_times_keep_every_digit(read, long_rows, clock):
    text = log(clock.format(k + 7) for k in range(900))
    for content in text, text.replace(".", ","):
        np.testing.assert_array_equal(read(content)[:, 0], np.arange(900) / 1000)


@pytest.mark.parametrize("start", ["2025-01-31 11:30", "2025-02-01 11:30", "2024-12-31 11:30"])
@pytest.mark.parametrize(
    "form",
    [
        "%d-%b-%Y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%Y, %H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S:000",
        "%a %b %d %H:%M:%S CET %Y",
        "%B %d, %Y %I:%M %p",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
        "%I:%M:%S %p",
    ],
)
def test_stamps_run_through_noon_midnight_and_the_end_of_a_month(read, long_rows, start, form):
    text = log(moment.strftime(form) for moment in moments(start, 600)).replace("0.5", "0,5")
    np.testing.assert_array_equal(read(text)[:, 0], 600 * np.arange(300))


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("Date;Time;x1;u1", "%d/%m/%Y;%H.%M.%S;0,5;2", {}),
        ("Time,Date,x1,u1", "%I:%M %p,%m/%d/%y,0.5,2", {}),
        ("Day,Hour,x1,u1", "%d-%b-%Y,%H:%M,0.5,2", {"time": "Day"}),
        ("time x1 u1", "%Y-%m-%d %H:%M:%S 0.5 2", {}),
        ("", "%d.%m.%Y %H:%M 0.5 2", {"time": 2, "states": [3], "inputs": [4]}),
    ],
)
def test_a_date_and_a_time_in_two_columns_are_joined(read, long_rows, header, form, options):
    rows = [moment.strftime(form) for moment in moments("2025-01-31 11:30", 17 * 3600)]
    expected = [[17 * 3600 * k, 0.5, 2] for k in range(300)]
    np.testing.assert_array_equal(read("\n".join([header, *rows]), **options), expected)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["0 days 00:00:00", "0 days 00:00:00.050000", "2 days 00:00:01"], [0, 0.05, 172801]),
        (["23:59:59", "1 day, 0:00:01"], [0, 2]),
        (["00:00:00", "100:00:00"], [0, 360000]),
        (["59:59.5", "00:00.0", "00:01"], [0, 0.5, 1.5]),
        (["500ms", "1 s", "2 min"], [0, 0.5, 119.5]),
        (["31.01.2025", "01.02.2025"], [0, 86400]),
        (["01/11/2024", "01/12/2024", "01/01/2025", "01/02/2025"], 86400 * np.array([0, 30, 61, 92])),
        (["2025-10-26T02:59:00+02:00", "2025-10-26T02:00:00+01:00"], [0, 60]),
    ],
)
def test_durations_dates_and_zones(read, times, expected):
    np.testing.assert_array_equal(read(log(times))[:, 0], expected)


@pytest.mark.parametrize(
    ("times", "message", "options", "step"),
    [
        (["01/02/2024", "01/03/2024"], "date_order", {"date_order": "mdy"}, 86400),
        (["01/02/2024", "01/03/2024"], "date_order", {"date_order": "dmy"}, 29 * 86400),
        (["14:05", "14:06"], "time_unit", {"time_unit": "min"}, 60),
        (["14:05", "14:06"], "time_unit", {"time_unit": "s"}, 1),
        (["13/01/2024", "01/14/2024"], "not all valid", {"sample_time": 5}, 5),
        (["01:59:59 CET", "03:00:00 CEST"], "zone changes", {"sample_time": 1}, 1),
    ],
)
def test_an_ambiguous_stamp_is_refused_until_an_option_settles_it(read, times, message, options, step):
    with pytest.raises(ValueError, match=message):
        read(log(times))
    assert read(log(times), **options)[:, 0].tolist() == [0, step]


@pytest.mark.parametrize(
    ("name", "labels", "seconds"),
    [
        *[(name, "", 1e-3) for name in ("t [ms]", "time_ms", "Time (millisecond)", "millis", "Time in msec", "t/ms")],
        *[(name, "", 1e-6) for name in ("TimeUS", "Time (µs)", "timestamp_usec", "TIMEUS", "t [micro seconds]")],
        *[(name, "", 60) for name in ("Time (mins)", "Zeit [Minuten]", "elapsed_minutes", "Time (min since start)")],
        *[(name, "", 0.01) for name in ("Time (10 ms)", "t [1/100 s]", "time_10ms")],
        ("Time (hrs)", "", 3600),
        ("tms", "", 1e-3),
        ("time_tenths", "", 0.1),
        ("t", "[ms];m;N\n", 1e-3),
        ("t", "# ms;m;N\n", 1e-3),
        ("t", "Elapsed time;Cart;Force\nms;1;N\n", 1e-3),
    ],
)
def test_a_stated_unit_becomes_seconds(read, name, labels, seconds):
    with pytest.warns(UserWarning, match="converted to seconds"):
        assert read(log([0, 250], name, labels))[:, 0] == pytest.approx([0, 250 * seconds], rel=1e-15)


@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
def test_unix_time_shows_its_unit_by_its_size(read, long_rows, per_second):
    with pytest.warns(UserWarning, match="Unix time"):
        found = read(log(1738332300 * per_second + 1 + k * per_second // 20 for k in range(300)))
    np.testing.assert_array_equal(found[:, 0], np.arange(300) / 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log([0, 1], "Time (ticks)"), "'ticks' is not known"),
        (log([0, 1], "t [m]"), "'m' is not known"),
        (log([0, 1], "t", "time_m;m;N\n"), "'m' is not known"),
        (log([0, 1], "t", "Time in years;m;N\n"), "'years' is not known"),
        (log([0, 1], "t", "jiffies;m;N\n"), "'jiffies' is not known"),
        (log([123456789, 123460789], "timestamp"), "4000 s apart"),
        (log([638739291000000000, 638739291000500000]), "starts at 6.39e"),
        (log([45688.5, 45688.5 + 1 / 86400]), "a date in days, with samples 1 s apart"),
        (log([1738332300000, 1738332300050], "t (s)"), "looks like Unix time in ms"),
    ],
)
def test_a_doubtful_unit_draws_a_warning_that_the_option_clears(read, text, message):
    with pytest.warns(UserWarning, match=message):
        as_found = read(text)[:, 0]
    np.testing.assert_allclose(read(text, time_unit="10 ms")[:, 0], as_found / 100)


@pytest.mark.parametrize("header", ["Date;Time;T;x1;u1", "day;;T;x1;u1", "Time;t;T;x1;u1"])
def test_the_time_is_told_from_a_date_and_a_temperature(read, header):
    text = f"{header}\nMon;23:59:59;20.5;1;2\nTue;00:00:01;20.7;1;2\n"
    assert read(text)[:, 0].tolist() == [0, 2]
