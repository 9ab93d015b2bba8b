"""CSV and its relatives. Arrow parses the rows; this module finds where and how they start."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from flwr_support.data.names import MISSING_WORDS
from flwr_support.tables.cells import HEAD_ROWS, Cells, assemble, find_table
from flwr_support.tables.decoding import read_utf8
from flwr_support.tables.limits import check_shape
from flwr_support.tables.numbers import looks_numeric
from flwr_support.tables.options import ReadOptions, unreadable

_DELIMITERS = "\t;|,"  # on a tie the comma loses, as it may be a decimal mark
_REMARK = re.compile(r"[#*]|[^\W\d]+: ")  # such as "Source: registry, 2024"
_HEAD_BYTES = 2**20
_LONGEST_ROW = 2**26


def read_delimited(path: Path, target: str, options: ReadOptions) -> Cells:
    name, notes = str(path), list[str]()
    data = read_utf8(path, options.encoding, notes)
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', data):  # Excel's own hint
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    sample = _sample(name, data, options.skip_rows or 0)
    delimiter = delimiter or _sniff(name, sample, options.skip_rows or 0)
    head = _head(name, sample, delimiter, options.skip_rows or 0)
    start, header = find_table(name, head, target, options)

    widths = Counter(len(row) for row in head[start:] if any(map(str.strip, row)))
    width = widths.most_common(1)[0][0] if widths else len(header or ())
    if header is not None:
        header = _fit_header(name, header, head[start:], width)
    width = max(width, len(header or ()))
    if width < 2:
        raise unreadable(name, "found only one column; give --delimiter")
    lines = max(data.count(b"\n"), data.count(b"\r"))
    check_shape(name, lines + 1, width)

    columns = _parse_regular(data, delimiter, start, width, sample)
    if columns is None:
        columns = _parse(_regularise(name, data, delimiter, start, width), ",", width)
    if width > 2 and b'"' in data and len(columns[0]) + start <= lines:
        _check_quotes(name, columns, delimiter, start)
    cells = assemble(name, head, start, header, columns)
    cells.delimiter, cells.notes = delimiter, notes + cells.notes
    return cells


def _sample(name: str, data: bytes, skip: int) -> str:
    """Whole lines from the top: a megabyte of them, or up to twenty if they are long."""
    end = 0
    for _ in range(20 + skip):
        found = re.compile(rb"\r\n?|\n|\Z").search(data, end, end + _LONGEST_ROW)
        if found is None or found.start() == end + _LONGEST_ROW:
            raise unreadable(name, f"a row is over the limit of {_LONGEST_ROW // 2**20} MiB")
        if end > 4 * _HEAD_BYTES and data.count(b"\n", 0, end) > 3 + skip:
            break
        end = found.end()
    if len(data) <= _HEAD_BYTES:
        return data.decode()
    return data[: max(end, data.rfind(b"\n", 0, _HEAD_BYTES) + 1)].decode()


def _records(text: Any, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def _head(name: str, sample: str, delimiter: str, skip: int) -> list[list[str]]:
    lines = list(islice(io.StringIO(sample, newline=""), 10 * HEAD_ROWS + skip))
    check_shape(name, 1, max((line.count(delimiter) + 1 for line in lines), default=0))
    return list(islice(_records(lines, delimiter), HEAD_ROWS + skip))


def _sniff(name: str, sample: str, skip: int) -> str:
    """The delimiter under which the most rows agree on a number of cells."""

    def agreement(delimiter: str) -> int:
        try:
            rows = _head(name, sample, delimiter, skip)[skip:] if delimiter in sample else []
        except csv.Error:  # a wide row is one huge cell under the wrong delimiter
            return 0
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    return max(_DELIMITERS, key=agreement)


def _fit_header(name: str, header: list[str], rows: list[list[str]], width: int) -> list[str]:
    """Reconcile a header with rows of another width, where the cause is plain."""
    while len(header) > width and not header[-1]:
        header = header[:-1]
    beyond = any(cell.strip() for row in rows if len(row) == width for cell in row[len(header) :])
    if beyond:
        raise unreadable(
            name,
            f"the header has {len(header)} names but rows have {width} cells; name every column "
            "(R leaves out the row names'), or give --delimiter or --skip-rows",
        )
    return header


def _parse_regular(
    data: bytes, delimiter: str, start: int, width: int, sample: str
) -> list[Any] | None:
    """The columns, or None if the rows need ``_regularise`` first."""
    padded_quotes = b'"' in data and (f'{delimiter} "'.encode() in data or data.count(b'"') % 2)
    if padded_quotes or delimiter == " ":
        return None
    text = io.StringIO(sample, newline="")
    for _ in islice(_records(iter(text.readline, ""), delimiter), start):
        pass
    try:
        return _parse(memoryview(data)[len(sample[: text.tell()].encode()) :], delimiter, width)
    except pa.ArrowInvalid:
        return None


def _parse(data: bytes | memoryview, delimiter: str, width: int) -> list[Any]:
    if not len(data):
        return [pa.array([], pa.string())] * width
    names = [str(j) for j in range(width)]
    # Every cell as text: type inference would read 1.234 without asking what it means.
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(data)),
        pyarrow.csv.ReadOptions(column_names=names, block_size=_LONGEST_ROW, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=sorted(MISSING_WORDS),
            strings_can_be_null=True,
        ),
    )
    return list(table.columns)


def _check_quotes(name: str, columns: list[Any], delimiter: str, start: int) -> None:
    """Two stray quotes in one column, such as ditto marks, make one cell of the rows between."""
    for column in columns:
        breaks = pc.count_substring(column, "\n")
        if pc.max(breaks).as_py():
            whole_rows = pc.equal(
                pc.count_substring(column, delimiter), pc.multiply(breaks, len(columns) - 1)
            )
            row = pc.index(pc.and_(whole_rows, pc.greater(breaks, 0)), True).as_py()
            if row >= 0:
                raise unreadable(
                    name,
                    f"a stray quote in row {start + row + 1} swallows the rows below; remove it",
                )


def _regularise(name: str, data: bytes, delimiter: str, start: int, width: int) -> bytes:
    """Rewrite the data rows at one width, or name the row that does not fit."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
        ended = True

    output = io.BytesIO()
    text = io.TextIOWrapper(output, "utf-8", newline="", write_through=True)
    writer, number = csv.writer(text), start
    try:
        for number, row in enumerate(islice(_records(lines(), delimiter), start, None), start + 1):
            if ended:
                raise unreadable(name, f"row {number} opens a quote that is never closed")
            if 1 < len(row) < width and _REMARK.match(row[0]):
                row = [delimiter.join(row)]
            remark = not any(map(str.strip, row[1:])) and not looks_numeric("".join(row).strip())
            if any(map(str.strip, row[width:])) or (len(row) < width and not remark):
                raise unreadable(
                    name,
                    f"row {number} has {len(row)} cells where the table has {width}; mend the row "
                    f"(a cell that holds {delimiter!r} needs quotes), or give --delimiter",
                )
            writer.writerow((row + [""] * width)[:width])
    except csv.Error as error:
        raise unreadable(name, f"row {number + 1} may lack a closing quote ({error})") from error
    return output.getvalue()
