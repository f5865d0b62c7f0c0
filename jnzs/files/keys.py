"""The keys of a game file: their spellings, the numbered forms such as B1 and R12, and the values they may hold."""

import difflib
import math
import re
from typing import Any

import numpy as np

from jnzs.files.records import Parts, Record, Unreadable
from jnzs.files.text import shown

MAX_PLAYERS = 200

# Each key, with the number of levels at which it has one entry per player.
LEVELS = {
    **dict.fromkeys(("A", "dt", "discount", "horizon", "weights", "x0", "W", "mean", "covariance", "version"), 0),
    **dict.fromkeys(("B", "C", "Q", "K0", "terminal", "V"), 1),
    **dict.fromkeys(("R", "cross"), 2),
    "input_cross": 3,
}
_SPELLINGS = {key.lower(): key for key in LEVELS} | {"qf": "terminal", "inputcross": "input_cross"}
_NUMBERED = re.compile(r"(b|c|qf|q|k0|terminal|v|r|cross|n|input_cross)_?(\d{1,3}(?:_\d{1,3}){0,2})")

# A key with one of these words is a remark or a recorded result.
_REMARKS = re.compile(
    r"^[_$#/]|(^|_)(name|title|source|note|comment|description|author|date|licen[cs]e|reference|citation|url|doi|tag"
    r"|remark|unit|label|meta|metadata|published|computed|expected|scipy|abscissa|eig|eigenvalue|psd|residual)s?($|_)"
)
_OTHER_NAMES = {
    **dict.fromkeys(("ts", "sample_time", "time_step", "h"), "dt"),
    **dict.fromkeys(("beta", "gamma", "rho", "discount_rate", "discount_factor"), "discount"),
    **dict.fromkeys(("t", "tf", "t_f", "final_time"), "horizon"),
    **dict.fromkeys(("q_f", "p_f", "terminal_weights"), "terminal"),
    **dict.fromkeys(("alpha", "cooperative"), "weights"),
    **{"n": "cross", "k": "K0", "m0": "covariance", "noise": "noise"},
}


def sort_keys(record: Record) -> tuple[Record, list[str]]:
    """The game's values under their proper keys, and a warning about each key that is ignored."""
    plain: Record = {}
    numbered: dict[str, dict[tuple[int, ...], Any]] = {}
    ignored = []
    items = _flattened(record)
    given = {key for key, _ in items}
    for key, value in items:
        lower = re.sub(r"[\s-]+", "_", key.strip()).lower()
        match = _NUMBERED.fullmatch(lower)
        if _is_stray(key, given) or not (lower in _SPELLINGS or match):
            ignored += [] if _REMARKS.search(lower) else [key]
        elif match and lower not in _SPELLINGS:
            name = _SPELLINGS.get(match[1], "cross")
            _put(numbered.setdefault(name, {}), _indices(key, name, match[2]), key, value)
        else:
            _put(plain, _SPELLINGS[lower], key, value)

    notes = _warnings(ignored)
    players = max((max(index) + 1 for entries in numbered.values() for index in entries), default=0)
    if players > MAX_PLAYERS:
        raise ValueError(f"The numbered keys go up to player {players}, but the limit is {MAX_PLAYERS}.")
    if "Q" not in numbered and depth(plain.get("Q")) == 3 and isinstance(plain["Q"], list):
        players = max(players, len(plain["Q"]))
    for name, entries in numbered.items():
        nested = _nested(name, entries, players)
        whole = plain.get(name)
        if whole is not None and not _same(whole, nested, name):
            if isinstance(whole, list):
                raise ValueError(f"{name} is given twice, as a list and by numbered keys, and the two differ.")
            notes.append(f"{name} is ignored, because the numbered keys {name}1, ... take its place.")
        plain[name] = nested
    return {key: value for key, value in plain.items() if value is not None}, notes


def depth(value: Any) -> int:
    """The number of axes, also of lists whose entries differ in size."""
    return 1 + max(map(depth, value[:2]), default=0) if isinstance(value, list) else np.ndim(value)


def _is_stray(key: str, given: set[str]) -> bool:
    """Letter case is free, but in a saved workspace b beside B is a length, and c beside Q a damping constant."""
    if key == "x0" or not re.fullmatch(r"[a-z][\d_]*", key):
        return False
    return bool({key.upper(), key[0].upper()} & given) or (key[0] not in "qr" and not {"q", "q1", "q_1"} & given)


def _flattened(record: Record) -> list[tuple[str, Any]]:
    """Open the tables that only group keys: noise, model, costs, or a MATLAB struct that holds the whole game."""

    def has_costs(table: Record) -> bool:
        return any(re.fullmatch(r"q_?1?", key.strip().lower()) for key in table)

    items: list[tuple[str, Any]] = []
    for key, value in record.items():
        group = key.strip().lower() in ("noise", "model", "costs")
        if group and value is None:
            continue
        if isinstance(value, dict) and (group or (has_costs(value) and not has_costs(record))):
            items += _flattened(value)
        else:
            items.append((key, value))
    return items


def _put(values: dict[Any, Any], slot: Any, key: str, value: Any) -> None:
    if slot in values:
        raise ValueError(f"{shown(key)} gives a value that another key gives too. Keep one of them.")
    values[slot] = value if slot == "version" else _numbers(key.strip(), value)


def _indices(key: str, name: str, digits: str) -> tuple[int, ...]:
    levels = LEVELS[name]
    numbers = [int(part) for part in (digits.split("_") if "_" in digits or levels == 1 else digits)]
    if len(numbers) == 1 and levels == 2:
        numbers *= 2  # R1 is R11.
    if len(numbers) != levels or 0 in numbers:
        example = name + "_" + "_".join("1" * (levels - 1) + "2")
        raise ValueError(f"The key {shown(key)} must number the players from 1, as in {example}.")
    return tuple(number - 1 for number in numbers)


def _nested(name: str, entries: dict[tuple[int, ...], Any], players: int, at: tuple[int, ...] = ()) -> Any:
    if len(at) < LEVELS[name]:
        if at and not any(index[: len(at)] == at for index in entries) and name != "R":
            return None
        return Parts(_nested(name, entries, players, (*at, i)) for i in range(players))
    if entries.get(at) is None and (name in ("B", "C", "Q", "K0", "V") or (name == "R" and at[0] == at[1])):
        key = name + "_" * (name == "K0" or players > 9) + ("_" * (players > 9)).join(str(i + 1) for i in at)
        raise ValueError(f"{key} is missing: the numbered keys go up to player {players}.")
    return entries.get(at)


def _same(whole: Any, parts: Any, name: str = "") -> bool:
    if isinstance(whole, list) and isinstance(parts, list):
        return len(whole) == len(parts) and all(map(_same, whole, parts))
    try:
        if name in ("B", "C", "K0"):  # A workspace often holds B = [B1 B2] as well.
            return np.array_equal(whole, np.column_stack(parts) if name == "B" else np.vstack(parts))
        return not np.any(whole) if parts is None else np.array_equal(np.squeeze(whole), np.squeeze(parts))
    except ValueError:
        return False


def _numbers(name: str, value: Any) -> Any:
    """The value, once every entry is known to be a finite real number or None."""
    if isinstance(value, Unreadable):
        raise ValueError(f"{name} {value}".rstrip(".") + ".")
    if isinstance(value, list):
        if name.count("[") > 6:
            raise ValueError(f"{name} is nested too deeply.")
        if all(type(entry) is float for entry in value) and math.isfinite(sum(value)):
            return value or None
        return type(value)(_numbers(f"{name}[{k}]", entry) for k, entry in enumerate(value))
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, but its entries have type {value.dtype}.")
        for index in np.argwhere(~np.isfinite(value))[:1].tolist():
            _numbers(name + "".join(f"[{k}]" for k in index), float(value[tuple(index)]))
        return value.astype(float) if value.size else None
    if value is None:
        # None stands for a whole matrix of zeros, never for one entry of a matrix.
        if re.fullmatch(r"(?i)(a|w|x0|mean|covariance|[bcq][\d_]*)\[.*", name):
            raise ValueError(f"{name} is empty, but it must be a number.")
        return None
    if isinstance(value, str) and re.fullmatch(r"\s*[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?\s*", value):
        value = float(value)
    if type(value) in (int, float) and abs(value) <= np.finfo(float).max.item():
        return float(value)
    raise ValueError(f"{name} is {shown(str(value))}, but it must be a finite real number.")


def _warnings(ignored: list[str]) -> list[str]:
    notes: list[str] = []
    rest = []
    names = _SPELLINGS | _OTHER_NAMES
    for key in ignored:
        near = difflib.get_close_matches(key.lower(), names, 1) if len(ignored) <= 1000 else []
        if near and len(notes) < 10:
            notes.append(f"The key {shown(key)} is not known, and is ignored. Did you mean {names[near[0]]!r}?")
        else:
            rest.append(shown(key))
    if rest:
        listed = ", ".join(rest[:20]) + ", ..." * (len(rest) > 20)
        notes.append(
            f"The key {listed} is not known, and is ignored."
            if len(rest) == 1
            else f"The keys {listed} are not known, and are ignored."
        )
    return notes
