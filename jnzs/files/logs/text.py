"""Gather the samples of a text log."""

import os
from collections.abc import Iterator

import numpy as np

from jnzs.files.logs.clock import Clock
from jnzs.files.logs.edges import EDGE_ROWS, heads_summary, is_cut_short, labelled, labelled_note
from jnzs.files.logs.header import find_header
from jnzs.files.logs.options import Options
from jnzs.files.logs.progress import Advance
from jnzs.files.logs.samples import MAX_BYTES, Samples, counted, even_times, require_room
from jnzs.files.logs.table import Block, Table, read_lines
from jnzs.files.text import FilePath, open_text

_FORECAST_BLOCK = 16  # By then the bytes per row are known, and a file far past the limit is refused.
_FORECAST_ERROR = 1.5
_GROWTH = 1.25
_FOOTER_ROWS = 10  # Below a heading such as "Totals".


def read_text(path: FilePath, options: Options, advance: Advance, notes: list[str]) -> Samples:
    size = os.path.getsize(path)  # Zero for a pipe, which cannot tell its position either.
    with open_text(path, MAX_BYTES, options.encoding) as stream:
        lines = read_lines(stream).split("\n")
        header = find_header(lines, options.columns)
        clock = None
        if (time := header.roles.time) is not None:
            clock = Clock(header.names[time], [row[time] for row in header.labels if time < len(row)], options)
        table = Table(stream, header, clock, options)

        def blocks() -> Iterator[Block]:
            numbers = 0
            for k, block in enumerate(table.blocks("\n".join(lines[header.row :]))):
                numbers += block.values.size
                position = os.lseek(stream.fileno(), 0, os.SEEK_CUR) if size else 0
                require_room(numbers * size / position / _FORECAST_ERROR if size and k == _FORECAST_BLOCK else numbers)
                advance(position)
                yield block

        rows, values = _joined(blocks(), len(header.roles.needed))
    if not len(rows):
        fault = f": in {counted(table.text_rows)}, no needed cell is a number" if table.text_rows else ""
        raise ValueError(f"There are no samples below the header in row {header.row}{fault}.")
    if table.text_rows and options.missing == "refuse":
        raise ValueError(f"There is text in place of a sample in {counted(table.text_rows)}.")
    if table.text_rows:
        untimed = "" if clock else " No sample time passes in such a row: for a lost sample, write NaN."
        notes.append(f"Left out {counted(table.text_rows)} of text among the samples.{untimed}")
    roles = header.roles
    last = table.cells_of(rows[::-1])[::-1]
    if last and not table.is_ended and rows[-1] == table.row and is_cut_short(last, roles.needed):
        values[-1] = np.inf  # As for a row that lacks its last cells.
    if clock is None:
        signals = values
        if (is_labelled := _labelled(table, rows, values)).any():
            notes.append(labelled_note(rows[is_labelled]))
            signals[is_labelled] = np.nan
        t = even_times(signals, options.sample_time or 1)
    else:
        signals = values[:, 1 : 1 + len(roles.signals)]
        t = clock.seconds(values[:, 0], notes)
        if roles.fraction is not None:
            t = clock.with_fractions(t, values[:, -1], header.names[roles.fraction], notes)
    return Samples(rows=rows, t=t, signals=signals, names=header.names, roles=roles._replace(fraction=None))


def _labelled(table: Table, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which rows hold settings or totals. Where a time column is read, it is their label that gives them away."""
    is_labelled = np.zeros(len(rows), bool)
    filled = np.flatnonzero(~np.isnan(values).all(1))
    for inward, at_end in (filled, False), (filled[::-1], True):
        if edge := table.cells_of(rows[inward[:EDGE_ROWS]]):
            is_labelled[inward[: labelled(edge, edge[len(edge) // 2], table.needed, at_end)]] = True
    for row in table.text_rows[-EDGE_ROWS:]:
        is_last = row > rows[len(rows) // 2] and row > rows[-1] - _FOOTER_ROWS
        if is_last and any(map(heads_summary, table.cells_of(np.array([row])))):
            is_labelled[filled[rows[filled] > row]] = True
    return is_labelled


def _joined(blocks: Iterator[Block], width: int) -> Block:
    """One array that grows in place needs half the memory of a list of blocks that is joined at the end."""
    rows = [np.empty(0, int)]
    values = np.empty((0, width))
    count = 0
    for block in blocks:
        rows.append(block.rows)
        count += len(block.rows)
        if count > len(values):
            values.resize((int(_GROWTH * count), width), refcheck=False)
        values[count - len(block.rows) : count] = block.values
    values.resize((count, width), refcheck=False)
    return Block(rows=np.concatenate(rows), values=values)
