"""Look through a workbook's XML for what would abort or mislead its reader, before that reader sees it."""

import io
import re
import zipfile
from collections import Counter

from torchpricing.data.errors import MAX_BYTES, MAX_EMPTY_CELLS, check_limit

UNSTORED = "\ue000"
"""The text that is put into a formula's cell if the workbook holds no value for it."""

_CHUNK = 1 << 24
_TAG = rb"<(?:\w+:)?"
_FILLED = re.compile(_TAG + rb"c(?:\s(?:[^>]*?\br=[\"']([A-Za-z]+)(\d+))?[^>]*)?(?<!/)>\s*<(?!/)")
_ROW = re.compile(_TAG + rb"row\b(?:[^>]*?\br=[\"'](\d+))?")
_KNOWN_ERRORS = rb"(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)<"
# The reader refuses a whole sheet for one error value of a newer Excel, such as #SPILL!.
_NEW_ERROR = re.compile(rb"(\bt=[\"']e[\"'][^>]*(?<!/)>(?:[^#]{0,9000}?)v>#)(?!" + _KNOWN_ERRORS + rb")[^<]*")
_UNSTORED_END = (
    rb"f(?:\s[^>]*)?(?:/>|>[^<]*</(?:\w+:)?f>)\s*(?:" + _TAG + rb"v\s*(?:/>|></(?:\w+:)?v>))?\s*</(?:\w+:)?c>"
)
_UNSTORED = re.compile(rb"<(\w+:)?c\b(?![^>]*\bt=[\"']str)([^>]*)(?<!/)>\s*" + _TAG + _UNSTORED_END)


def made_readable(raw: bytes) -> bytes:
    """Return a zipped workbook with new error values as old ones, and formulas without values marked.

    Raises:
        DataError: If it is too large, or a sheet spans far more cells than it fills.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_limit(size, MAX_BYTES, "bytes in the unpacked workbook", "Save the sheet as CSV or Parquet.")
        odd = [name for name in archive.namelist() if name.lower().endswith(".xml") and _scan(archive, name)]
        if not odd:
            return raw
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
            for name in archive.namelist():
                content = archive.read(name)
                if name in odd:
                    content = _UNSTORED.sub(_marked, _NEW_ERROR.sub(rb"\1VALUE!", content))
                mended.writestr(name, content)
    return copy.getvalue()


def _scan(archive: zipfile.ZipFile, name: str) -> bool:
    """Check the size of a member that is a sheet, and tell whether it has cells to mend.

    The reader holds the whole rectangle up to the furthest cell, so one stray value can take all memory.
    """
    rows = columns = filled = row = 0
    odd, is_sheet, text = False, False, b""
    with archive.open(name) as member:
        while text := text + (chunk := member.read(_CHUNK)):
            is_sheet = is_sheet or b"sheetData" in text
            end = text.rfind(b"row>") + 4 if chunk and is_sheet else len(text)  # whole rows only
            whole, text = text[:end], text[end:]
            if not is_sheet:
                continue
            cells = _FILLED.findall(whole)
            filled += len(cells)
            letters = Counter(letter for letter, _ in cells)
            columns = max([columns, *(_column_number(letter) for letter in letters)])
            rows = max([rows, *(int(number) for number in {number for _, number in cells} if number)])
            if letters[b""]:  # a cell that does not give its place follows the one before it
                parts = _ROW.split(whole)
                for number, content in zip(parts[1::2], parts[2::2], strict=True):
                    row = int(number) if number else row + 1
                    if _FILLED.search(content):
                        rows, columns = max(rows, row), max(columns, len(re.findall(_TAG + rb"c\b", content)))
            odd = odd or bool(
                _NEW_ERROR.search(whole) or (re.search(_TAG + rb"f\b", whole) and _UNSTORED.search(whole))
            )
    fix = f"Its cells reach row {rows:,} and column {columns:,}; delete stray ones, or save it as CSV."
    check_limit(rows * columns - filled, MAX_EMPTY_CELLS, "empty cells in a worksheet", fix)
    return odd


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters.upper()[::-1]))


def _marked(cell: re.Match[bytes]) -> bytes:
    prefix, attributes = cell[1] or b"", re.sub(rb"\st=[\"']\w+[\"']", b"", cell[2])
    return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (
        prefix,
        attributes,
        prefix,
        UNSTORED.encode(),
        prefix,
        prefix,
    )
