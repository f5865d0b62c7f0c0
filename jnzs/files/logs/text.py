"""Gather the samples of a text log."""

import os
from collections.abc import Iterator

import numpy as np

from jnzs.files.logs.clock import Clock
from jnzs.files.logs.header import find_header
from jnzs.files.logs.options import Options
from jnzs.files.logs.progress import Advance
from jnzs.files.logs.samples import MAX_BYTES, Samples, counted, even_times, require_room
from jnzs.files.logs.table import Block, Table, read_lines
from jnzs.files.text import FilePath, open_text

_FORECAST_BLOCK = 16  # By then the bytes per row are known, and a file far past the limit is refused.
_FORECAST_ERROR = 1.5
_GROWTH = 1.25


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
        notes.append(f"Left out {counted(table.text_rows)} of text among the samples.")
    signals = values[:, 1:] if clock else values
    t = clock.seconds(values[:, 0], notes) if clock else even_times(signals, options.sample_time or 1)
    return Samples(rows=rows, t=t, signals=signals, names=header.names, roles=header.roles)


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
