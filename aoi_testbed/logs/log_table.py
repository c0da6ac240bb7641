"""The wanted columns of a log: of CSV, JSON lines, Parquet, or a table in memory."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import json
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import polars as pl

from aoi_core.errors import InputError
from aoi_core.files.text_file import MAX_BYTES, read_text

PADDING = " \0\t\xa0\u200b\ufeff\"'"
_HEAD = 200  # lines among which the heading is looked for
_DELIMITERS = "\t;|, "
_JSON = msgspec.json.Decoder(float_hook=str)  # a float would round the nanoseconds away


@dataclass(frozen=True)
class LogTable:
    name: str
    columns: dict[str, pl.Series]  # by role, such as "generated"; each has its heading as its name
    lines: np.ndarray | None = None  # of each row, in a text file
    delimiter: str | None = None
    headings: Sequence[str] = ()  # of all its columns

    def where(self, row: int) -> str:
        if self.lines is None:
            return f"{self.name}, row {row + 1}"
        return f"{self.name}:{self.lines[row]}"

    def error(self, rows: pl.Series | np.ndarray, role: str, problem: str) -> InputError:
        """About the cell of the first of `rows` that is true."""
        row, column = int(np.argmax(np.asarray(rows))), self.columns[role]
        cell = "" if column[row] is None else str(column[row])[:60]
        return InputError(f"{self.where(row)}: {column.name} is {cell!r}, {problem}")


def read_log(log: Any, wanted: Mapping[str, str]) -> LogTable:
    """`wanted` gives each role's heading, or its column's number from 1."""
    if isinstance(log, pl.LazyFrame):
        log = log.collect()
    if not isinstance(log, Path):
        return _from_frame(log, wanted, "the table")
    try:
        data = log.read_bytes()
        if is_compressed := data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{log}: cannot be read: {cause}. Check the path and the file.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{log}: is a workbook or an archive. Save the log as CSV or Parquet.")
    try:
        if data.startswith(b"PAR1"):
            return _from_frame(pl.read_parquet(io.BytesIO(data)), wanted, str(log))
        is_small_file = len(data) <= MAX_BYTES and not is_compressed and log.is_file()
        text = read_text(log) if is_small_file else _decoded(data, log)
        if re.match(r'\s*(?:(?:#|//|```).*\n\s*)*(?:\[\s*)?\{\s*"', text[:100_000]):
            return _from_json(text, wanted, str(log))
        return _from_csv(text, wanted, str(log))
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"{log}: is no sound table: {cause}. Save it again.") from None


def _decoded(data: bytes, path: Path) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _folded(heading: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", heading).strip(PADDING)).casefold()


def _matches(headings: Sequence[str], wanted: str) -> list[int]:
    exact = [n for n, heading in enumerate(headings) if heading == wanted]
    return exact or [n for n, heading in enumerate(headings) if _folded(heading) == _folded(wanted)]


def _positions(headings: Sequence[str], wanted: Mapping[str, str], name: str) -> dict[str, int]:
    positions: dict[str, int] = {}
    for role, heading in wanted.items():
        found = _matches(headings, heading)
        if not found and heading.isdecimal() and 1 <= int(heading) <= len(headings):
            found = [int(heading) - 1]
        if len(found) != 1:
            listed = ", ".join(repr(each[:40]) for each in headings[:30])
            raise InputError(
                f"{name}: has {len(found) or 'no'} column{'s' * bool(found)} {heading!r}. "
                f"Give --{role} one of {listed}, or a column's number from 1."
            )
        for other, position in positions.items():
            if position == found[0]:
                raise InputError(f"{name}: --{other} and --{role} name one column. Give two.")
        positions[role] = found[0]
    return positions


def _from_frame(frame: Any, wanted: Mapping[str, str], name: str) -> LogTable:
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise InputError(
            f"A {type(frame).__name__} is no log. Give a path, a DataFrame or a dict of columns."
        )
    keys = list(frame if isinstance(frame, Mapping) else frame.columns)
    positions = _positions([str(key) for key in keys], wanted, name)
    columns = {role: _series(frame[keys[n]]).alias(str(keys[n])) for role, n in positions.items()}
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"{name}: its columns differ in length. Give each a value for every row.")
    for column in columns.values():
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
            raise InputError(f"{name}: {column.name} holds {column.dtype}. Give plain values.")
    return LogTable(name, columns, headings=[str(key) for key in keys])


def _series(values: Any) -> pl.Series:
    """By way of text if need be: `polars.from_pandas` needs pyarrow, and floats lose digits."""
    if isinstance(values, pl.Series):
        return values
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufmM":
        array = np.asarray(values)
        return pl.Series(array.astype(f"{dtype.kind}8[ns]") if dtype.kind in "mM" else array)
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _from_json(text: str, wanted: Mapping[str, str], name: str) -> LogTable:
    cells: dict[str, list[str | None]] = {role: [] for role in wanted}
    spellings: dict[tuple[str, ...], list[str | None]] = {}
    headings: dict[str, None] = {}
    lines = []
    for line, record in _records(text, name):
        if not isinstance(record, dict):
            raise InputError(f"{name}:{line or 1}: holds no JSON object. Give one for each packet.")
        if dict in map(type, record.values()):
            record = dict(_flattened(record))
        if (keys := tuple(record)) not in spellings:
            found = (_matches(keys, heading) for heading in wanted.values())
            spellings[keys] = [keys[each[0]] if each else None for each in found]
            headings.update(dict.fromkeys(keys))
        for column, key in zip(cells.values(), spellings[keys], strict=True):
            value = record.get(key)
            column.append(None if value is None else str(value))
        lines.append(line)
    for role, heading in wanted.items():
        if not _matches(list(headings), heading):
            listed = ", ".join(map(repr, list(headings)[:30]))
            raise InputError(f"{name}: has no key {heading!r}. Give --{role} one of {listed}.")
    if len(set(map(_folded, wanted.values()))) < len(wanted):
        raise InputError(f"{name}: two options name one key. Give each its own.")
    columns = {role: pl.Series(wanted[role], cells[role], dtype=pl.String) for role in wanted}
    return LogTable(name, columns, np.array(lines) if all(lines) else None, headings=[*headings])


def _records(text: str, name: str) -> Iterator[tuple[int, Any]]:
    """Each record with its line; in one JSON array, with 0."""
    if text.lstrip().startswith("["):
        yield from ((0, record) for record in _parsed(text, name, 1))
        return
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip(" \t\ufeff,")) and not line.startswith(("#", "//", "```")):
            yield number, _parsed(line, name, number)


def _parsed(text: str, name: str, line: int) -> Any:
    try:
        return _JSON.decode(text)
    except (msgspec.DecodeError, RecursionError):
        pass  # Python writes NaN, which only its own, slower reader takes
    try:
        return json.loads(text, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name}:{line + getattr(error, 'lineno', 1) - 1}: this is not JSON: "
            f"{getattr(error, 'msg', error)}. Give one whole object on each line."
        ) from None


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    reader = csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip(PADDING) for cell in next(reader, [])]


def _layout(head: list[str], wanted: Mapping[str, str]) -> tuple[str, list[str], int]:
    """The delimiter, the headings, and how many lines come before the first packet."""
    names = [heading for heading in wanted.values() if not heading.isdecimal()]
    for number, line in enumerate(head if names else ()):
        for delimiter in _DELIMITERS:
            for bare in (line.removeprefix("# "), line.lstrip("#%")):  # it may be a comment
                cells = _cells(bare, delimiter)
                if len(cells) < 2 or not all(_matches(cells, name) for name in names):
                    continue
                if delimiter != " " or len(cells) == _width(head[number + 1 :], " "):  # no title
                    return delimiter, cells, number + 1
    delimiter = next((mark for mark in _DELIMITERS if _width(head, mark) > 1), ",")
    width = _width(head, delimiter)
    for number, line in enumerate(head):
        cells = _cells(line, delimiter)
        if len(cells) == width and any(cells) and not line.startswith("#"):
            if any(re.match(r"[+-]?\.?\d", cell) for cell in cells):
                return delimiter, [f"column {n + 1}" for n in range(width)], number
            return delimiter, cells, number + 1
    return delimiter, [], 0


def _width(lines: list[str], delimiter: str) -> int:
    filled = (line for line in lines if line.strip() and not line.startswith("#"))
    widths = Counter(len(_cells(line, delimiter)) for line in filled)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _from_csv(text: str, wanted: Mapping[str, str], name: str) -> LogTable:
    if text[:10_000].count("\0") > len(text[:10_000]) / 4:
        raise InputError(f"{name}: is not text. Save the log as CSV, JSON lines or Parquet.")
    typed = text.split("\n")
    delimiter, headings, skipped = _layout(typed[:_HEAD], wanted)
    if not headings:
        raise InputError(f"{name}: holds no table. Give a log with a row for each packet.")
    positions = _positions(headings, wanted, name)
    line = pl.col("text")
    is_layout = line.str.contains(r"^[\s,;|]*$|^\s*#(\s|$)")
    if delimiter != " ":  # "#7,1.5,1.6" is a packet of the source "#7"
        is_layout |= line.str.starts_with("#") & ~line.str.contains(delimiter, literal=True)
    if skipped:  # logs that were joined repeat their heading
        is_layout |= line.str.strip_chars("\ufeff") == typed[skipped - 1]
    rows = pl.DataFrame({"text": typed[skipped:]}, schema={"text": pl.String})
    rows = rows.with_row_index("line", skipped + 1).filter(~is_layout)
    if delimiter == " ":
        rows = rows.with_columns(line.str.strip_chars().str.replace_all(r"\s+", " "))
    is_open = (rows["text"].str.count_matches('"', literal=True).cum_sum() % 2).to_numpy() == 1
    lines = rows["line"].to_numpy()[~np.append(False, is_open)[:-1]]  # a cell may span lines
    if is_open[-1:].any():
        raise InputError(f"{name}:{lines[-1]}: a quote is never closed. Mend this line.")
    # A spare column shows rows that have too many cells, as unquoted decimal commas make.
    header = delimiter.join(f"c{n}" for n in range(len(headings) + 1))
    frame = pl.read_csv(
        f"{header}\n{rows['text'].str.join(chr(10)).item()}".encode(),
        separator=delimiter,
        infer_schema_length=0,
        truncate_ragged_lines=True,
    )
    if frame.height != len(lines):
        raise InputError(f"{name}: has quotes inside cells. Quote those cells, as CSV requires.")
    spare = frame.to_series(len(headings)).str.strip_chars(PADDING).fill_null("") != ""
    if spare.any():
        raise InputError(
            f"{name}:{lines[spare.arg_max()]}: has more cells than the {len(headings)} columns. "
            f"Name every column, and quote cells that hold a {delimiter!r}."
        )
    if delimiter == " " and (short := _short_rows(frame, len(headings), positions)).any():
        raise InputError(
            f"{name}:{lines[short.arg_max()]}: has fewer cells than the {len(headings)} "
            "columns, and spaces do not show which is empty. Put - in each empty cell."
        )
    columns = {role: frame.to_series(n).alias(headings[n]) for role, n in positions.items()}
    return LogTable(name, columns, lines, delimiter, headings)


def _short_rows(frame: pl.DataFrame, width: int, positions: Mapping[str, int]) -> pl.Series:
    """Of a table set out with spaces: the rows in which a blank may have moved a wanted cell."""
    # Only a reception can be blank, so one that comes last among wanted columns is known.
    may_lack = positions["received"] == width - 1 == len(positions) - 1
    short = frame.to_series(width - 1 - may_lack).is_null()
    if positions["received"] == max(positions.values()):  # after a mark of loss, none matters
        short &= frame.to_series(positions["received"]).str.contains(r"\d").fill_null(True)
    return short
