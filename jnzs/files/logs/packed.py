"""Read dates and times of day that are written as one number, such as 20250131 or 140500."""

import numpy as np

from jnzs.files.logs.stamps import DAY, HOUR, MINUTE, unevenness

_DATES = {8: "yyyymmdd", 10: "yyyymmddhh", 12: "yyyymmddhhmm", 14: "yyyymmddhhmmss"}
_YEARS = 1900, 2099
_CLOCK_DIGITS = 6
_ONE_O_CLOCK = 10_000  # Smaller numbers could as well be hours and minutes.
_MIDNIGHT = 240_000
_EVENER = 2  # Read as a plain number, a clock jumps by 40 each minute.


def unpacked(numbers: np.ndarray, pattern: str) -> tuple[str, np.ndarray] | None:
    """The form and the seconds since the first row, if all numbers have such a form. `pattern` is the column's name."""
    digits = len(f"{numbers[0]:.0f}")
    if digits in _DATES:
        form = _DATES[digits]
        seconds = _from_dates(numbers, digits)
    else:
        form = "hhmmss"
        seconds = _from_times_of_day(numbers, is_stated=form in pattern)
    return None if seconds is None else (form, seconds - seconds[0])


def _from_dates(numbers: np.ndarray, digits: int) -> np.ndarray | None:
    date, clock = np.divmod(numbers * 10.0 ** (max(_DATES) - digits), 10**_CLOCK_DIGITS)
    year, month, day = _fields(date)
    is_valid = (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12) & (numbers % 1 == 0)
    if not is_valid.all() or (seconds := _since_midnight(clock)) is None:
        return None
    months = np.datetime64("0000-01") + (12 * year + month - 1).astype(int)
    days = months.astype("datetime64[D]") + (day - 1).astype(int)
    return DAY * days.astype(int) + seconds if (days.astype(months.dtype) == months).all() else None


def _from_times_of_day(numbers: np.ndarray, is_stated: bool) -> np.ndarray | None:
    if not (is_stated or numbers[0] >= _ONE_O_CLOCK) or (seconds := _since_midnight(numbers)) is None:
        return None
    seconds += DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    return seconds if is_stated or _EVENER * unevenness(seconds) < unevenness(numbers) else None


def _since_midnight(clock: np.ndarray) -> np.ndarray | None:
    hour, minute, second = _fields(clock)
    is_valid = (clock >= 0) & (clock <= _MIDNIGHT) & (minute < MINUTE) & (second < MINUTE)
    return HOUR * hour + MINUTE * minute + second if is_valid.all() else None


def _fields(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last two pairs of digits, after whatever comes before them."""
    return numbers // 100**2, numbers // 100 % 100, numbers % 100
