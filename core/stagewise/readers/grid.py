"""From a file's bytes to grids of cells: unpacking, decoding and splitting."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass
from glob import glob
from pathlib import Path

import charset_normalizer
import pandas as pd

from stagewise.model.errors import InputError, require
from stagewise.model.notes import warn
from stagewise.model.settings import FileFormat
from stagewise.readers.headings import names_time

MAX_BYTES, MAX_CELLS = 4 * 2**30, 250_000_000

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".parquet", ".gz", ".zip", *_WORKBOOKS}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOCKED = "EncryptedPackage".encode("utf-16-le")
_DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, ValueError, KeyError, RuntimeError)


@dataclass(frozen=True)
class Grid:
    """Text cells without a header, or with `typed`, a frame that has its own."""

    name: str
    cells: pd.DataFrame
    separator: str | None = None
    sheet: str | None = None
    typed: bool = False

    @property
    def title(self) -> str:
        return self.name if self.sheet is None else f"{self.name}, sheet {self.sheet}"


def files_at(path: str | Path) -> list[Path]:
    """The file itself, the data files in a folder, or what a pattern matches."""
    place = Path(path).expanduser()
    if place.is_dir():
        found = [file for file in place.iterdir() if _is_data(file.name)]
    else:
        found = [place] if place.exists() else list(map(Path, glob(str(place))))  # noqa: PTH207
    return sorted(file for file in found if file.is_file())


def _is_data(name: str) -> bool:
    file = Path(name)
    hidden = file.name.startswith((".", "~$")) or "__MACOSX" in file.parts
    notes = file.stem.lower() in ("readme", "license", "licence")
    return file.suffix.lower() in _SUFFIXES and not hidden and not notes


def read_grids(path: str | Path, form: FileFormat, key: str) -> list[list[Grid]]:
    """For each file at `path`, and each file in an archive, its sheets."""
    files = files_at(path)
    require(
        files, f"there is no data file at '{path}'. Check the path; it starts from {Path.cwd()}."
    )
    budget = _Budget()
    budget.check(sum(file.stat().st_size for file in files), str(path))
    sheets = []
    for file in files:
        try:
            for name, data in _unpack(str(file), file.read_bytes(), budget):
                sheets.append(_grids(name, data, form, key))
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{file} cannot be read ({error}). Export it again.") from None
    require(sheets, f"{path} holds no CSV, Excel or Parquet file. Give one.")
    return sheets


class _Budget:
    """The size limit, over everything that one path unpacks to."""

    def __init__(self) -> None:
        self.used = 0

    def check(self, size: int, name: str) -> None:
        require(
            self.used + size <= MAX_BYTES,
            f"{name} is over the size limit of {MAX_BYTES / 2**30:g} GiB, unpacked. "
            "Keep fewer assets or rows.",
        )


def _unpack(name: str, data: bytes, budget: _Budget, depth: int = 0) -> list[tuple[str, bytes]]:
    require(depth < 3, f"{name} nests archives too deeply. Unpack it first.")
    if data[:2] == b"\x1f\x8b":
        # A gzip file's stated size wraps at 4 GiB, so it is measured, without keeping anything.
        with gzip.open(io.BytesIO(data)) as stream:
            while stream.read(2**24):
                budget.check(stream.tell(), name)
        return _unpack(name.removesuffix(".gz"), gzip.decompress(data), budget, depth + 1)
    if data[:4] == b"PK\x03\x04":
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            budget.check(sum(member.file_size for member in archive.infolist()), name)
            if not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                return [
                    file
                    for member in sorted(filter(_is_data, archive.namelist()))
                    for file in _unpack(f"{name}/{member}", archive.read(member), budget, depth + 1)
                ]
    budget.check(len(data), name)
    budget.used += len(data)
    return [(name, data)]


def check_cells(count: int, name: str) -> None:
    require(
        count <= MAX_CELLS,
        f"{name} has {count:,} cells, over the limit of {MAX_CELLS:,}. Keep fewer assets or rows.",
    )


def _grids(name: str, data: bytes, form: FileFormat, key: str) -> list[Grid]:
    if data[:4] == b"PAR1":
        import pyarrow.parquet as pq

        shape = pq.read_metadata(io.BytesIO(data))
        check_cells(shape.num_rows * shape.num_columns, name)
        return [Grid(name, pd.read_parquet(io.BytesIO(data)), typed=True)]
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _sheets(name, data)
    text = _utf8(name, data, form.encoding, key).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    require(text.strip(), f"{name} is empty. Export it again.")
    require(b"\0" not in text, f"{name} is not a table. Give CSV, Excel or Parquet.")
    require(
        not re.match(rb"\s*(?:<(?:[?!]|html|table|meta)|[\[{]\s*[\[{\"])", text, re.IGNORECASE),
        f"{name} is a web page, XML or JSON, not a table. Save it as CSV or as an Excel workbook.",
    )
    separator = {"tab": "\t", "space": " "}.get(form.separator or "", form.separator)
    if declared := re.match(rb'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1].decode(), text[declared.end() - 1 :]
    separator = separator or _separator(text)
    require(len(separator) == 1, f"{key}.separator must be one character, tab or space.")
    text = _with_tabs_throughout(text) if separator == "\t" else text
    mark, rows = separator.encode(), text.count(b"\n") + 1
    width = max(line.count(mark) for line in io.BytesIO(text)) + 1
    check_cells(rows * width, name)
    cells = pd.read_csv(
        io.BytesIO(text.rstrip(b"\x1a")),
        sep=r"\s+" if separator == " " else separator,
        names=range(width),
        index_col=False,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return [Grid(name, cells, separator)]


def _sheets(name: str, data: bytes) -> list[Grid]:
    import python_calamine as calamine

    grids, count = [], 0
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        for about in book.sheets_metadata:
            if about.typ == calamine.SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(about.name)
                rows, columns = sheet.end or (0, 0)
                check_cells(count := count + (rows + 1) * (columns + 1), name)
                cells = [list(map(_as_shown, row)) for row in sheet.to_python(False)]
                grids.append(Grid(name, pd.DataFrame(cells, dtype=str), sheet=about.name))
    except calamine.CalamineError as error:
        locked = isinstance(error, calamine.PasswordError) or _LOCKED in data
        raise InputError(
            f"{name} is protected by a password. Save a copy without one."
            if locked
            else f"{name} cannot be read as a workbook ({error}). Export it again."
        ) from None
    require(grids, f"{name} has no sheet of cells. Export it again.")
    return grids


def _as_shown(cell: object) -> str:
    """A workbook keeps a whole number, such as a ticker or a year, as a float."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _with_tabs_throughout(text: bytes) -> bytes:
    """Mends a header that was typed with spaces for some of the tabs that the rows have."""
    lines = text.split(b"\n", 40)
    first = next((i for i, line in enumerate(lines[:-1]) if re.match(rb'"?\d.*\t', line)), 0)
    if first and lines[first - 1].count(b"\t") < (tabs := lines[first].rstrip().count(b"\t")):
        header = lines[first - 1].rstrip()
        for joint in (rb" *\t *| {2,}", rb"[ \t]+", rb"(?i)(?<!adj) +| *\t *"):
            names = re.split(joint, header)
            # R leaves the column of dates without a heading.
            cornered = header.count(b"\t") < tabs - 1 or names_time(names[0].decode())
            if len(names) == tabs + 1 and cornered:
                lines[first - 1] = b"\t".join(names)
                return b"\n".join(lines)
    return text


def _utf8(name: str, data: bytes, encoding: str | None, key: str) -> bytes:
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "").encode()
    except (UnicodeDecodeError, LookupError) as error:
        require(encoding is None, f"{name} is not {encoding} ({error}). Set {key}.encoding.")
    patched = data.decode(errors="replace")
    if len(re.findall("[^\x00-\x7f]", patched[: 10**6])) > 3 * patched[: 10**6].count("\ufffd") > 0:
        warn(f"{name} is UTF-8 with a few damaged bytes, which are shown as \ufffd.")
        return patched.encode()
    # Lone accents among plain letters are Western; detection is unreliable on so few.
    guess = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        sample = b"\n".join([line for line in data.split(b"\n", 5000) if not line.isascii()][:200])
        best = charset_normalizer.from_bytes(sample[:100_000]).best()
        guess = best.encoding if best else "latin-1"
    warn(f"{name} is not Unicode and was read as {guess}. If names look wrong, set {key}.encoding.")
    return _utf8(name, data, guess, key)


def _separator(text: bytes) -> str:
    """The first candidate that splits most lines of figures into equally many cells.

    The comma comes late because it is also a decimal mark.
    """
    head = text[:4_000_000].decode(errors="ignore").split("\n")[:300]
    lines = [line[:100_000] for line in head if re.search(r"\d", line) and line[0] != "#"]
    for candidate in "\t;|,":
        widths = [len(next(csv.reader([line], delimiter=candidate))) for line in lines]
        if sum(width > 1 for width in widths) > len(lines) / 2:
            return candidate
    if lines and "," not in lines[-1]:
        width, count = Counter(len(line.split()) for line in lines).most_common(1)[0]
        if width > 1 and count > len(lines) / 2:
            return " "
    return ","
