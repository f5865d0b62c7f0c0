"""Units of time, as people spell them in the name of a column or in a row of units."""

import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction

_SECOND = "s sec secs second seconds sek sekunde sekunden seconde secondes seg segundo segundos"
_PREFIXES = {"m milli": 10**3, "u μ mu micro mikro": 10**6, "n nano": 10**9, "pico": 10**12, "centi": 100, "deci": 10}
_SPELLINGS = {
    _SECOND + " с сек 秒": Fraction(1),
    "millis millitm мс 毫秒": Fraction(1, 10**3),
    "micros мкс 微秒": Fraction(1, 10**6),
    "nanos нс": Fraction(1, 10**9),
    "ps": Fraction(1, 10**12),
    "cs hundredths": Fraction(1, 100),
    "tenths": Fraction(1, 10),
    "min mins mn minute minutes minuten minuto minutos мин 分 分钟": Fraction(60),
    "h hr hrs hour hours std stunde stunden heure heures hora horas ч 小时": Fraction(3600),
    "d day days tage jour jours dias días": Fraction(86400),
    "wk week weeks": Fraction(7 * 86400),
}
_SECONDS = {word: seconds for words, seconds in _SPELLINGS.items() for word in words.split()} | {
    prefix + word: Fraction(1, parts)
    for prefixes, parts in _PREFIXES.items()
    for prefix in prefixes.split()
    for word in _SECOND.split()
}
# Words that state a unit, but no fixed number of seconds. The last is the end of 10ths or 100ths.
_VAGUE_UNITS = {
    word + plural
    for word in ("tick", "cycle", "count", "sample", "step", "frame", "month", "year", "yr")
    for plural in ("", "s")
} | {"m", "ths"}
_FILLERS = {"in", "since", "start", "boot", "epoch", "unix", "utc", "elapsed", "rel", "relative", "abs", "absolute"}
# From the surest name of a time column to the least sure, without units and fillers. The last is a unit by itself.
_TIME_NAMES = (
    {"t", "time", "timestamp"},
    {"timestamps", "times", "tout", "datetime", "stamp", "zeit", "temps", "tiempo", "tempo", "время", "时间", "xvalue"},
    {"date", "datum", "runtime", "uptime", "testtime", "simtime", "simulationtime", "clock"},
    {""},
)

# A unit at the end of any column's name. Digits in brackets are an index, as in x[0].
UNIT = re.compile(r"\s?(?:[(\[{](?![\d,]+[)\]}])(.{0,40})[)\]}]|/\s*([^\W\d]+))$")
_MULTIPLE = re.compile(r"[x×*]?\s*(\d{1,9}/[1-9]\d{0,8}|\d{0,9}\.?\d{1,9}(?:e[+-]?\d\d?)?)?[\s*]*([^\W\d]+)\.?")


def seconds_per(unit: str) -> Fraction | None:
    """The seconds in a unit such as "ms", "Minutes", "10 ms" or "1/100 s". None if it is not known."""
    unit = unicodedata.normalize("NFKC", unit).casefold().strip("()[]{} ")
    match = _MULTIPLE.fullmatch(re.sub(r"(?<=[^\W\d])[ _-](?=[^\W\d])", "", unit))
    if not match or match[2] not in _SECONDS:
        return None
    return Fraction(match[1] or 1) * _SECONDS[match[2]] or None


def stated_unit(name: str, labels: Sequence[str] = ()) -> str:
    """The unit that a time column's name states, or else the labels below it. It may be one that is not known."""
    stated = [_unit_in(name), *(_unit_in(label) or _lone_word(label) for label in labels)]
    known = [unit for unit in stated if seconds_per(unit)]
    return next(filter(None, known + stated), "")


def time_rank(name: str) -> int | None:
    """How surely this name is that of a time column: 0 is the surest, and None is not at all."""
    words = _words(re.sub(r"(?<=[\W_])\d+(?=[mnu]?s$)", "", UNIT.sub("", name)))
    stem = "".join(word for word in words if word not in _SECONDS and word not in _FILLERS)
    if not stem and max(map(len, words), default=0) < len("secs"):  # A column h or min is more often something else.
        return None
    return next((rank for rank, names in enumerate(_TIME_NAMES) if stem in names), None)


def fraction_unit(name: str, time: str) -> Fraction | None:
    """The seconds in the unit of this column, if by its name it holds the fractions of the seconds in `time`.

    Such pairs are ROS's stamp.sec and stamp.nanosec, C's tv_sec and tv_usec, and a logger's Time and Millisecond.
    """
    *stem, word = _words(name) or [""]
    unit = _SECONDS.get(word)
    if unit is None or unit >= 1 or seconds_per(_unit_in(time)) not in (None, 1):
        return None
    *time_stem, time_word = _words(time) or [""]
    is_twin = stem == time_stem and _SECONDS.get(time_word) == 1
    return unit if is_twin or (not stem and word.startswith(("ms", "milli", "micro", "nano"))) else None


def _words(name: str) -> list[str]:
    """The words and numbers of a name, in lower case: "TimeUS", "time_us" and "timeus" all give "time" and "us"."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name)).casefold()
    name = re.sub(r"(?:(?<=time)|(?<=stamp)|(?<=^t))(?=[mnuμ]s$)", " ", name)
    name = re.sub(r"(milli|micro|nano)[ _-](?=sec)", r"\1", name)
    return re.findall(r"[^\W\d_]+|\d+", name)


def _unit_in(name: str) -> str:
    if seconds_per(name):
        return name.strip("()[]{} ")
    match = UNIT.search(unicodedata.normalize("NFKC", name))
    marked = match[match.lastindex or 0].strip() if match else ""
    if seconds_per(marked) or re.search(r"[\d:/]", marked):
        return marked
    words = _words(name)
    units = [k for k, word in enumerate(words) if word in _SECONDS or word in _VAGUE_UNITS]
    if not units:
        return marked if set(_words(marked)) - _FILLERS else ""
    last = units[-1]
    if last and words[last - 1].isdecimal() and re.search(rf"[\W_]{words[last - 1]}{words[last]}", name.casefold()):
        return f"{words[last - 1]} {words[last]}"  # As in time_10ms, whereas time1_ms and time_2_ms count clocks.
    return words[last]


def _lone_word(label: str) -> str:
    """A label of one word is a unit, unless it only says that this is the time."""
    words = _words(label)
    return label if len(words) == 1 and words[0].isalpha() and time_rank(label) is None else ""
