"""From a file's bytes to rows of cells, whatever wrote it."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from torchdase.errors import InputError, check_choice, listing

MAX_BYTES = 100_000_000
# A row is its number in the file, and its cells: text, or a workbook's own numbers.
Row = tuple[int, list[Any]]

# These stand for a byte that is not UTF-8, and for a formula without a stored value.
UNDECODED, UNCALCULATED = re.compile("\ufffd"), "\0="

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a")
_PLAIN = re.compile(r"\s*[-+]?\d[\d.,e+-]*\s*")
# The separator and the header are guessed from so many lines.
_SNIFFED_LINES = 200


def read_cells(
    path: Path, encoding: str | None, delimiter: str | None, sheet: str | None
) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter; that is empty for a workbook."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if max(len(content), path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Use a sample of it."
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _without_blanks(_workbook(path, content, sheet)), ""
    text = (
        _decode(path, content, encoding)
        .translate(_INVISIBLE)
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    if hint := re.match(r'"?sep=(.)"?[^\n]?\n', text):
        text, delimiter = "\n" + text[hint.end() :], delimiter or hint[1]
    delimiter = _DELIMITERS.get(delimiter, delimiter) if delimiter else _sniff(text)
    if len(delimiter) != 1:
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    try:
        return _without_blanks(_split(text, delimiter)), delimiter
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from error


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and content.count(0) > len(content) / 4:
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        # Without a code page, the cells that need one are refused when they are used.
        text = content.decode(
            marked or encoding or "utf-8", "strict" if marked or encoding else "replace"
        )
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        remedy = "The file is damaged." if marked else "Give another --encoding."
        raise InputError(f"Row {line} of {path} is not {error.encoding} text. {remedy}") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text table or an .xlsx workbook.")
    return text


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, cells) for cells in reader]


def _sniff(text: str) -> str:
    """A comma can also be a decimal mark, and a space part of a name, so they come last."""
    sample = "\n".join(
        [line for line in text.split("\n", 5 * _SNIFFED_LINES) if line.strip()][:_SNIFFED_LINES]
    )
    best, most = "\t", (0, 0)
    for delimiter in "\t;|, ":
        try:
            whole = [cells for _, cells in _split(sample, delimiter)]
        except csv.Error:
            continue
        rows = whole[-20:]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        # Split at commas, "1,5 2,5" has spaces inside what should be numbers.
        spaced = delimiter == "," and all(
            any(re.fullmatch(r"\d+ +-?\d+", c.strip()) for c in cells)
            for cells in rows[-3:][1:] or [[]]
        )
        if width > 1 and 2 * count >= len(rows) and not spaced:
            # One that is only inside the cells leaves the header whole, and the numbers in text.
            alike = [cells for cells in whole if len(cells) == width]
            evidence = len(alike), sum(bool(_PLAIN.fullmatch(cell)) for cell in alike[-1])
            if most == (0, 0) or (
                delimiter != " " and evidence[0] > most[0] and evidence[1] >= most[1]
            ):
                best, most = delimiter, evidence
    return best


def _workbook(path: Path, content: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {MAX_BYTES // 10**6} MB."
                )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if sheet is not None:
            check_choice("--sheet", sheet, book.sheetnames)
        tables = {}
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                # Some writers state a wrong size.
                page.reset_dimensions()
                rows = list(enumerate(map(list, page.values), 1))
                _mark_uncalculated(rows, content, page.title)
                tables[page.title] = _without_blanks(rows)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from error
    filled = [name for name, rows in tables.items() if rows]
    # A sheet without a number has notes, and no runs.
    filled = [name for name in filled if _has_numbers(tables[name])] or filled
    if len(filled) > 1:
        raise InputError(f"{path} has the sheets {listing(filled)}. Choose one with --sheet.")
    return tables[filled[0]] if filled else []


def _has_numbers(rows: list[Row]) -> bool:
    cells = (str(cell) for _, own in rows for cell in own)
    return any(
        cell == UNCALCULATED or re.fullmatch(r"[-+.,]*\d[-+.,\deE]*", cell) for cell in cells
    )


def _mark_uncalculated(rows: list[Row], content: bytes, title: str) -> None:
    """A program that writes a formula stores no value with it, and that is no empty cell."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >]", page) for page in pages):
            return
    books = (
        openpyxl.load_workbook(io.BytesIO(content), True, data_only=own) for own in (False, True)
    )
    formulas, values = (book[title] for book in books)
    for page in (formulas, values):
        page.reset_dimensions()
    for (_, cells), written, stored in zip(rows, formulas.rows, values.rows, strict=False):
        for j, (formula, value) in enumerate(zip(written, stored, strict=False)):
            # One that gave empty text has that as its type.
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                cells[j] = UNCALCULATED


def unguarded(text: str) -> str:
    """Without the apostrophe that `write_table` puts before what could be a formula."""
    return text[1:] if re.match(r"'+\s*[=+\-@]", text) else text


def _without_blanks(rows: list[Row]) -> list[Row]:
    def cleaned(cell: Any) -> Any:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        return "" if cell is None else str(cell).strip()

    cleaned_rows = ((number, [*map(cleaned, cells)]) for number, cells in rows)
    return [(number, cells) for number, cells in cleaned_rows if any(cell != "" for cell in cells)]
