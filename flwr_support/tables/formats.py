"""Cells from each kind of file, and from data frames."""

import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from flwr_support.base.wording import listing
from flwr_support.data.frames import column_names
from flwr_support.data.names import ColumnIndex
from flwr_support.errors import SupportError
from flwr_support.tables.cells import HEAD_ROWS, Cells, as_text, assemble, column_of, find_table
from flwr_support.tables.delimited import read_delimited
from flwr_support.tables.limits import check_bytes, check_shape
from flwr_support.tables.options import ReadOptions, unreadable


def read_cells(path: Path, target: str, options: ReadOptions) -> Cells:
    """Read a file by its ending; one that is not known is taken for text."""
    name, suffix = str(path), path.suffix.lower()
    try:
        if not path.is_file():
            raise unreadable(name, "not a regular file" if path.exists() else "no such file")
        if not path.stat().st_size:
            raise unreadable(name, "the file is empty")
        if suffix in (".xls", ".ods", ".numbers", ".zip"):
            raise unreadable(name, f"{suffix} files are not read; use CSV, xlsx, Parquet or npz")
        return _READERS.get(suffix, read_delimited)(path, target, options)
    except SupportError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise unreadable(name, f"cannot be read as {suffix or 'text'}: {cause}") from error


def is_table(path: Path) -> bool:
    """Whether a file in a folder is one of the sites."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return suffix in (".csv", ".tsv", ".tab", *_READERS) and path.is_file()


def frame_cells(name: str, frame: pd.DataFrame) -> Cells:
    names = column_names(frame)
    columns = [_arrow_column(column) for _, column in frame.items()]
    categorical = {
        label
        for label, dtype in zip(names, frame.dtypes, strict=True)
        if isinstance(dtype, pd.CategoricalDtype)
    }
    remedy = "mend the cell, or give the column the category type"
    return Cells(
        name, names, columns, np.arange(len(frame)) + 1, categorical=categorical, remedy=remedy
    )


def _arrow_column(column: "pd.Series[Any]") -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):  # its categories may be any objects
        codes = column.cat.codes.to_numpy()
        return column_of(column.cat.categories.tolist()).take(pa.array(codes, mask=codes < 0))
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        values = column.astype(object)
        return column_of(values.where(values.notna(), None).tolist())


def _read_parquet(path: Path, target: str, options: ReadOptions) -> Cells:
    metadata = pyarrow.parquet.read_metadata(path)
    check_shape(str(path), metadata.num_rows, metadata.num_columns)
    groups = (metadata.row_group(index) for index in range(metadata.num_row_groups))
    check_bytes(str(path), sum(group.total_byte_size for group in groups))
    # As dictionaries, or one long string repeated in every row would be spelled out each time.
    text = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    with pyarrow.parquet.ParquetFile(path, read_dictionary=text) as file:
        table = file.read()
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return Cells(str(path), names, list(table.columns), np.arange(table.num_rows) + 1)


def _read_npz(path: Path, target: str, options: ReadOptions) -> Cells:
    """A vector is a column; a matrix is columns named by 'feature_names', or x0, x1, ..."""
    name = str(path)
    _check_archive(path)
    with np.load(path, allow_pickle=False) as archive:
        if "indptr" in archive and "format" in archive:
            raise unreadable(name, "a sparse matrix has no target; pass it to select() in Python")
        try:
            arrays = {key: archive[key] for key in archive.files}
        except ValueError as error:
            raise unreadable(name, f"{error}; save text with .astype(str)") from error
    labels = arrays.pop("feature_names", None)
    for key in [key for key, array in arrays.items() if array.shape[1:] == (1,) and key != "X"]:
        arrays[key] = arrays[key][:, 0]
    shapes = listing(f"{key} {array.shape}" for key, array in arrays.items())
    matrices = [array for array in arrays.values() if array.ndim != 1]
    lengths = {array.shape[:1] for array in arrays.values()}
    if len(lengths) != 1 or len(matrices) > 1 or any(array.ndim != 2 for array in matrices):
        raise unreadable(name, f"expected one matrix and vectors of its length, not {shapes}")
    names, vectors = list[str](), list[Any]()
    for matrix in matrices:
        check_shape(name, *matrix.shape)
        default = [f"x{j}" for j in range(matrix.shape[1])]
        names, vectors = default if labels is None else labels.astype(str).tolist(), list(matrix.T)
        if len(names) != len(vectors):
            raise unreadable(name, f"{len(names)} feature_names for {len(vectors)} columns")
    for key, array in arrays.items():
        if array.ndim == 1:
            names.append(key)
            vectors.append(array)
    columns = [pa.array(v.astype(v.dtype.newbyteorder("="), copy=False)) for v in vectors]
    return Cells(name, names, columns, np.arange(len(vectors[0])) + 1)


def _read_xlsx(path: Path, target: str, options: ReadOptions) -> Cells:
    import openpyxl

    name = str(path)
    _check_archive(path)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = _choose_sheet(name, book, target, options.sheet)
        rows, width = list[tuple[object, ...]](), 0
        for row in sheet.iter_rows(values_only=True):
            used = next((j for j in range(len(row), 0, -1) if row[j - 1] is not None), 0)
            rows.append(tuple(row[:used]))
            width = max(width, used)
            check_shape(name, len(rows), width)
    top = rows[: HEAD_ROWS + (options.skip_rows or 0)]
    head = [["" if cell is None else str(cell) for cell in row] for row in top]
    start, header = find_table(name, head, target, options)
    columns = [
        column_of([row[j] if j < len(row) else None for row in rows[start:]]) for j in range(width)
    ]
    cells = assemble(name, head, start, header, columns)
    if len(book.worksheets) > 1 and options.sheet is None:
        cells.notes.append(f"Read the sheet '{sheet.title}'")
    return cells


def _choose_sheet(name: str, book: Any, target: str, wanted: str | None) -> Any:
    """The named sheet; else the only one with cells, or the only one that names the target."""
    heads = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # files often misstate them
        top = sheet.iter_rows(max_row=HEAD_ROWS, values_only=True)
        heads[sheet.title] = [as_text(cell) for row in top for cell in row if cell is not None]
    if wanted is not None:
        if (position := ColumnIndex(list(heads)).position(str(wanted))) is None:
            raise unreadable(name, f"no sheet named {wanted!r}; it has {listing(heads)}")
        return book.worksheets[position]
    used = [title for title, cells in heads.items() if cells] or list(heads)[:1]
    likely = [title for title in used if ColumnIndex(heads[title]).find(target)] or used
    if len(likely) > 1:
        raise unreadable(name, f"it has the sheets {listing(likely)}; choose one with --sheet")
    return book[likely[0]]


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:  # zipfile reads no more than a member declares
        check_bytes(str(path), sum(member.file_size for member in archive.infolist()))


_READERS: dict[str, Callable[[Path, str, ReadOptions], Cells]] = {
    ".parquet": _read_parquet,
    ".pq": _read_parquet,
    ".npz": _read_npz,
    ".xlsx": _read_xlsx,
    ".xlsm": _read_xlsx,
}
