"""Convert a text file's bytes to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass

import charset_normalizer

from torchpricing.data.errors import DataError, show
from torchpricing.data.names import fold

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it must be tried first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["gbk", "cp932", "cp949", "cp950", "mac_roman", "cp850"]
_AS_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Text in another script, when it is read as cp1252, shows runs of accents, rare letters, or signs inside
# words. This pattern finds them.
_NOT_LATIN = re.compile(
    r"[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2,3}(?![A-Za-zÀ-ÿ])|[\ufffdƒ†‡ˆ‰˜¤¦¨¬¶¸ÝýŠšŽž]"
    r"|[A-Za-zÀ-ÿ][¡±§©‚„‹›÷½][A-Za-zÀ-ÿ]|[½±][a-zÀ-ÿ]|[a-zÀ-ÿ][½¡]|[À-ÿ]±|[^\x00-\x7f\xa0]{5}|[a-z][À-Þ]"
)
_WESTERN, _CENTRAL = (bytes(range(256)).decode(page, "replace") for page in ("cp1252", "cp1250"))
# These characters have the byte of another, Central European letter, so text with them may be in either page.
_SHARED = {a.lower() for a, b in zip(_WESTERN, _CENTRAL, strict=True) if a != b and b.isalpha()}
# Where a Western language has them. Anywhere else they leave the code page in doubt.
_WESTERN_USE = re.compile(
    r"[àå¡]|ã(?=[oe]|s?\b)|õ(?=e)|œ(?=[uil])|(?<=[aeiouáéíóú])ñ(?=[aeiouáéíóú])|(?<=[aeou])ï(?=\w)"
    r"|(?<![aeiouáéí])(?:æ(?=[^\Waeiou])|ø(?![aeiáéí]))|(?<=[lnr])æ\b|(?<![aeouyáéí])ò(?![aeiouáéí])"
    r"|(?:(?<![aeuáéí])|(?<=[gqs]u))è(?![aeiouáéík]|\w*[áí])|(?<![ijz])ê(?=[lmnpqstvx]|ch|\b)"
    r"|(?<=[dlrs])ì\b|(?<=[ilorst])ù\b|(?<=[ao])û|û(?=[lrt])"
    r"|(?<![a-z])[£¥¹³¼¾ºª](?![a-z])|(?<=\b[nm])[ºª³]|(?<=\d[cdm]m)³|(?<=\dm)³|¿(?=.*\?)"
)


@dataclass(frozen=True)
class Decoded:
    """A text file's content after decoding.

    Attributes:
        data: The text as UTF-8.
        encoding: The encoding that the file was in.
        notice: A sentence for the user, if that encoding had to be worked out.
        doubtful: Whether the encoding is only a guess, which may have garbled names.
    """

    data: bytes
    encoding: str
    notice: str | None = None
    doubtful: bool = False


def decode(raw: bytes, encoding: str | None, known: Sequence[str], learned: str | None) -> Decoded:
    """Decode `raw` by its byte-order mark, by the given `encoding`, or else by detection.

    Where several code pages would fit, one is preferred if it reveals the `known` names, or if it is the
    encoding that was `learned` in training.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if raw.startswith(codecs.BOM_UTF8):
        raw, encoding = raw[3:], None
    if chosen := marked or encoding or _unmarked_utf16(raw[:4096]):
        try:
            return Decoded(_clean(raw.decode(chosen).encode()), chosen)
        except UnicodeError as error:
            raise DataError(
                f"The file is not valid {chosen} (at byte {getattr(error, 'start', 0):,}); "
                "set data.encoding to the encoding that it was saved in, or save it as UTF-8."
            ) from None
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:4096])) > max(4, len(raw[:4096]) // 50):
        raise DataError("The file is not text; save it as CSV, TSV, Parquet or xlsx.")
    try:
        if not raw.isascii():
            raw.decode()
    except UnicodeDecodeError:
        return _code_page(raw, known, learned)
    return Decoded(_clean(raw), "utf-8")


def _clean(data: bytes) -> bytes:
    """Remove the byte-order mark, NUL bytes and the end-of-file mark, and make every line end a newline."""
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\x00", b"")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark by the zeros in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _try_decode(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except (UnicodeError, LookupError):
        return None


def _is_western(text: str) -> bool:
    """Tell whether `text`, which was read as cp1252, is spelled as a Western European language would."""
    return not _NOT_LATIN.search(text) and _SHARED.isdisjoint(_WESTERN_USE.sub("", text.lower()))


def _code_page(raw: bytes, known: Sequence[str], learned: str | None) -> Decoded:
    """Decode a file that is not valid UTF-8, in the legacy code page that fits it best."""
    # Digits and delimiters tell nothing of the language, so only the cells with other bytes are judged.
    cells: dict[bytes, None] = {}
    for i, line in enumerate(line for line in raw.splitlines() if not line.isascii()):
        cells.update((cell, None) for cell in re.split(rb'[,;\t"]', line) if not cell.isascii())
        if len(cells) > 2_000 or i > 50_000:
            break
    sample = b"\n".join(cells)

    def decoded(encoding: str, text: str, doubtful: bool = False) -> Decoded:
        words = re.findall(r"\w*[^\W\x00-\x7f]\w*", sample.decode(encoding, "replace"))
        example = f", which gives {show(words[0])}" if words else ""
        notice = f"The file is not UTF-8 and was read as {encoding}{example}; data.encoding overrides that."
        return Decoded(_clean(text.encode()), encoding, notice, doubtful)

    pages = [learned, *_CODE_PAGES] if learned and not learned.startswith("utf") else _CODE_PAGES
    names = [fold(name) for name in known if not name.isascii()]
    hits = {page: sum(name in fold(_try_decode(sample, page) or "") for name in names) for page in pages}
    best = max(pages, key=hits.__getitem__)
    # A file that was edited in two programs can have UTF-8 accents beside bytes that are not UTF-8.
    accented = re.search(rb"[a-zA-Z]\xc3[\xa0-\xbf][a-z]", sample)
    if accented or any(_try_decode(cell, "utf-8") and re.search(rb"[a-zA-Z0-9]", cell) for cell in cells):
        strays = b"\n".join(cell for cell in cells if _try_decode(cell, "utf-8") is None)
        if _is_western(strays.decode("utf-8", "surrogateescape").translate(_AS_CP1252)):
            mixed = raw.decode("utf-8", "surrogateescape").translate(_AS_CP1252)
            notice = "The file is UTF-8 but for some bytes, read as cp1252; data.encoding overrides that."
            return Decoded(_clean(mixed.encode()), "utf-8", notice)
    if (hits[best] or best == learned) and (text := _try_decode(raw, best)) is not None:
        return decoded(best, text)
    if _is_western(sample.decode("cp1252", "replace")) and (text := _try_decode(raw, "cp1252")):
        return decoded("cp1252", text)
    guesses = [match.encoding for match in charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)]
    for page in [*guesses, *_CODE_PAGES]:
        if (text := _try_decode(raw, page)) is not None:
            return decoded(page, text, doubtful=True)
    raise DataError("The file's encoding is not one that can be detected; set data.encoding.")
