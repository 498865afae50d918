"""Tables from the files of other programs. Each reader gives a frame indexed by row from 1.

A frame's ``attrs["value_labels"]`` holds, by column, the names that the file gives to numbers.
"""

import importlib
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchddc.data.columns import plain
from torchddc.data.kinds import require_memory
from torchddc.data.request import HEADER_ROWS, Request
from torchddc.errors import DataError, SizeError, check_name, ignoring_warnings

LARGEST_WORKBOOK = 1e9
# How each program writes CSV, for those who lack the library that reads its own files.
EXPORTS = {
    "R": "write.csv",
    "MATLAB": "writetable or writematrix",
    "SPSS": "SAVE TRANSLATE",
    "SAS": "PROC EXPORT",
}


def _library(name: str, path: Path, program: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError(
            f"{path.name} is a file of {program}, which needs the extra 'formats': pip install "
            f"'torchddc[formats]'. Or save it as CSV, with {EXPORTS[program]}."
        ) from error


def _from_one(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows numbered from 1, as error messages count them."""
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _ambiguous(path: Path, what: str, names: list[str]) -> DataError:
    """The error for a file in which more than one table has the columns asked for."""
    return DataError(
        f"The {what} {', '.join(names)} of {path.name} all have these columns. Name one with "
        "sheet=..."
    )


def _parquet(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path)
    names = file.schema_arrow.names
    if request.lacking(names):
        raise request.refusal(path.name, names)
    used = [names[i] for i in request.places(names)]
    if not all(isinstance(name, str) for name in request.columns):
        used = names  # so that positions stay as they are
    require_memory(path, 40.0 * file.metadata.num_rows * len(used))
    # Without pandas' own metadata, a stored index is a column like any other.
    return _from_one(file.read(used).to_pandas(ignore_metadata=True))


def _feather(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    import pyarrow as pa

    with pa.OSFile(str(path)) as file:
        return _from_one(pa.ipc.open_file(file).read_all().to_pandas(ignore_metadata=True))


def _stata(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    with pd.io.stata.StataReader(path, convert_categoricals=False) as reader:
        frame = _from_one(reader.read())
        sets, tables = zip(frame.columns, reader._lbllist, strict=True), reader.value_labels()
        frame.attrs["value_labels"] = {name: tables[key] for name, key in sets if key in tables}
    return frame


def _restore_errors(table: pd.DataFrame, sheet: Any) -> None:
    """Put back the text of cells such as #DIV/0!, which pandas reads as missing."""
    if table.isna().any(axis=None):
        for i, row in enumerate(sheet.iter_rows()):
            for j, cell in enumerate(row):
                if cell.data_type == "e":
                    table.iat[i, j] = cell.value


def _excel(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > LARGEST_WORKBOOK:
                raise SizeError(
                    f"{path.name} unpacks to {size / 1e9:.1f} GB; the limit for Excel is 1 GB. "
                    "Save it as CSV."
                )
    with pd.ExcelFile(path) as book:
        if sheet is not None:
            check_name("sheet", sheet, book.sheet_names)
        options = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
        rows = {
            name: pd.read_excel(book, name, nrows=HEADER_ROWS, **options).to_numpy().tolist()
            for name in ([sheet] if sheet else book.sheet_names)
        }
        tops = {name: request.find_top(cells) for name, cells in rows.items()}
        best = min(tops, key=lambda name: tops[name].lacking)
        request.confirm(path.name, rows[best], top := tops[best])
        if len(fitting := [name for name in tops if not tops[name].lacking]) > 1:
            raise _ambiguous(path, "sheets", fitting)
        table = pd.read_excel(book, best, **options)
        if book.engine == "openpyxl":
            _restore_errors(table, book.book[best])
    frame = table.iloc[top.first :]
    if top.header is not None:
        frame = frame.set_axis([str(cell).strip() for cell in table.iloc[top.header]], axis=1)
    return frame.set_axis(frame.index + 1).infer_objects()


def _readstat(
    program: str, function: str, path: Path, request: Request, sheet: str | None
) -> pd.DataFrame:
    read = getattr(_library("pyreadstat", path, program), function)
    # Dates that are shown as months, quarters or weeks would otherwise come as plain numbers.
    formats = set(map(str, read(str(path), metadataonly=True)[1].original_variable_types.values()))
    dates = [name for name in formats if re.match("MONYY|YYMM|YYMON|MMYY|YYQ|MOYR|QYR|WKYR", name)]
    frame, meta = read(str(path), dates_as_pandas_datetime=True, extra_date_formats=dates)
    frame = _from_one(frame)
    frame.attrs["value_labels"] = meta.variable_value_labels
    return frame


def _column(values: Any) -> Any:
    """A vector with NaN where masked, and in this machine's byte order."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        return values.astype(values.dtype.newbyteorder("="))
    return values


def _tables(
    objects: Mapping[Any, Any], request: Request, prefix: str = ""
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table among named objects: a frame, a matrix, or the vectors of a list or workspace.

    In a wide panel, a matrix [agents, periods] stands for numbered columns.
    """
    vectors: dict[str, Any] = {}
    for name, value in objects.items():
        name = str(name)
        if isinstance(value, Mapping):
            yield from _tables(value, request, f"{prefix}{name}.")
        elif isinstance(value, pd.DataFrame):
            yield prefix + name, value
        elif getattr(getattr(value, "dtype", None), "names", None):
            yield from _tables({name: {n: value[n] for n in value.dtype.names}}, request, prefix)
        elif getattr(value, "ndim", 0) == 1:
            vectors[name] = _column(value if isinstance(value, pd.Categorical) else value[:])
        elif getattr(value, "ndim", 0) == 2 and hasattr(value, "to_pandas"):  # R's, with dimnames
            yield prefix + name, value.to_pandas()
        elif isinstance(value, np.ndarray) and value.ndim == 2:
            if request.wide:
                vectors |= {f"{name}_{i + 1}": vector for i, vector in enumerate(_column(value).T)}
            elif plain(name) in map(plain, request.columns):
                raise DataError(
                    f"{name} is a matrix {list(value.shape)}. If its rows are agents and its "
                    "columns periods, say wide=True."
                )
            else:
                yield prefix + name, pd.DataFrame(_column(value))
    if vectors and not request.by_position:
        names = list(vectors)
        if request.lacking(names):
            yield prefix.rstrip("."), pd.DataFrame(columns=names)
            return
        used = {names[i]: vectors[names[i]] for i in request.places(names)}
        if len(set(map(len, used.values()))) > 1:
            lengths = {len(vector): name for name, vector in used.items()}
            raise DataError(
                "The variables differ in length: "
                f"{', '.join(f'{name} has {size:,}' for size, name in lengths.items())}. Each "
                "needs one value for each row."
            )
        yield prefix.rstrip(".") or "workspace", pd.DataFrame(used)


def _choose_table(
    path: Path, objects: Mapping[Any, Any], request: Request, sheet: str | None
) -> pd.DataFrame:
    """The table that ``sheet`` names, or else the only one that has the columns asked for."""
    tables = dict(_tables(objects, request))
    if sheet is not None:
        check_name("sheet", sheet, tables)
        tables = {sheet: tables[sheet]}
    if not tables:
        raise DataError(
            f"{path.name} holds no data frame, matrix or named vectors. Save the table as CSV."
        )
    lacking = {name: len(request.lacking(table.columns)) for name, table in tables.items()}
    best = min(lacking, key=lacking.__getitem__)
    if lacking[best]:
        raise request.refusal(path.name, tables[best].columns)
    if len(fitting := [name for name in lacking if not lacking[name]]) > 1:
        raise _ambiguous(path, "objects", fitting)
    return _from_one(tables[best]).rename(columns=str)


def _r_time(unit: str, values: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.to_datetime(_column(values), unit=unit)
    if zone := next(iter(attributes.get("tzone", ())), None):
        times = times.tz_localize("UTC").tz_convert(str(zone)).tz_localize(None)
    return times.to_numpy()


def _r_integer64(values: Any, attributes: Mapping[str, Any]) -> Any:
    whole = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _r(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    rdata = _library("rdata", path, "R")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": partial(_r_time, "D"),
        "POSIXct": partial(_r_time, "s"),
        "integer64": _r_integer64,
    }
    with ignoring_warnings():  # of classes such as tibble, which fall back on their base
        found = rdata.read_rds(path, constructor_dict=classes)
    return _choose_table(
        path, found if isinstance(found, Mapping) else {"data": found}, request, sheet
    )


def _matlab(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    found = _library("scipy.io", path, "MATLAB").loadmat(path, simplify_cells=True)
    try:
        return _choose_table(
            path, {n: v for n, v in found.items() if n[:2] != "__"}, request, sheet
        )
    except DataError as error:
        if "__function_workspace__" not in found:  # where MATLAB keeps objects of its own classes
            raise
        raise DataError(
            f"{error} It also holds a MATLAB table or other object, which only MATLAB reads: use "
            "writetable, or save plain vectors and matrices."
        ) from None


def _numpy(path: Path, request: Request, sheet: str | None) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_memory(path, 4.0 * sum(entry.file_size for entry in archive.infolist()))
    try:
        with open(path, "rb") as file:
            found = np.load(file, allow_pickle=False)
            objects = {"data": found} if isinstance(found, np.ndarray) else dict(found)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise DataError(
            f"{path.name} holds pickled objects, and opening those can run code. Save arrays of "
            "numbers or of text."
        ) from None
    return _choose_table(path, objects, request, sheet)


READERS: dict[str, Callable[[Path, Request, str | None], pd.DataFrame]] = {
    "Parquet": _parquet,
    "Feather": _feather,
    "Stata": _stata,
    "Excel": _excel,
    "SPSS": partial(_readstat, "SPSS", "read_sav"),
    "SPSS portable": partial(_readstat, "SPSS", "read_por"),
    "SAS": partial(_readstat, "SAS", "read_sas7bdat"),
    "SAS transport": partial(_readstat, "SAS", "read_xport"),
    "R": _r,
    "MATLAB": _matlab,
    "NumPy": _numpy,
}
