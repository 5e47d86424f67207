"""Text files: their encoding, separator and cells."""

import codecs
import csv
import re
from functools import cache

from bayesdemog.errors import InputError
from bayesdemog.tables.grid.cells import Row, looks_numeric, tidy

_WESTERN = ("cp1252", "mac_roman")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed."""
    encoding = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), None
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{name} cannot be read as {encoding}. Save it as UTF-8.") from error
        guessed = _code_page(raw, name)
        text = raw.decode(guessed)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV or xlsx.")
    return re.sub(r"\r+\n?", "\n", text), guessed


def _reads_as_words(raw: bytes, page: str) -> bool:
    try:
        words = set(re.findall(r"[A-Za-z]*(?:[^\x00-\x7f]+[A-Za-z]*)+", raw.decode(page)))
    except UnicodeDecodeError:
        return False
    for word in filter(None, re.split("[\xa0–—‘’“”°±²µ©×€£…«»]", "\xa0".join(words))):
        accented = [letter for letter in word if not letter.isascii()]
        # In the western pages these letters, and words made of accents, are another page's bytes.
        foreign = set(word) & set("šžŠŽŒŸƒˆ") or len(accented) == len(word) > 2
        drumming = word.isupper() and len(accented) > 2 and len(set(accented)) == 1
        if not (word.isalpha() and (word[1:] == word[1:].lower() or word.isupper())):
            return False
        if page in _WESTERN and (foreign or drumming):
            return False
    return True


def _code_page(raw: bytes, name: str) -> str:
    """Detectors are unreliable on the few letters that a census holds, so a guess must also give words."""
    nearly = raw.decode("utf-8", errors="replace")
    if nearly.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", nearly)):
        line = nearly.count("\n", 0, nearly.index("\ufffd")) + 1
        raise InputError(
            f'{name}, line {line}: a stray byte in UTF-8 text. Retype the line, or set encoding = "..." if it is '
            "not UTF-8."
        )
    for page in _WESTERN:
        if _reads_as_words(raw, page):
            return page
    from charset_normalizer import from_bytes

    for match in from_bytes(raw, cp_isolation=["cp1250", "cp1251", "cp850"]):
        if _reads_as_words(raw, match.encoding):
            return match.encoding
    raise InputError(
        f'{name}: the text encoding is unknown. Save it as UTF-8, or name it, as in encoding = "cp1250" (check: '
        "--encoding)."
    )


def split(text: str, delimiter: str, name: str) -> list[Row]:
    # A stray quote in a comment must not swallow the lines after it.
    lines = [line.replace('"', "") if line.startswith("#") else line for line in text.split("\n")]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, start, tidied = [], 1, cache(tidy)  # most cells of a large table repeat
    try:
        for cells in reader:
            if reader.line_num > start and any(cell.count("\n") > 1 and cell.count(delimiter) > 2 for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            rows.append((start, list(map(tidied, cells))))
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: {error}. Check the quotation marks.") from error
    return rows


def find_delimiter(text: str, name: str) -> str:
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    sample = [line for line in text[:200_000].split("\n")[:300] if not line.startswith("#")]
    scores = {}
    for delimiter in "\t;|, ":
        rows = [row for row in csv.reader(sample, delimiter=delimiter) if len(row) > 1]
        numeric = [any(looks_numeric(tidy(cell)) for cell in row) for row in rows]
        has_header = any(cell[:1].isalpha() or not cell for row in rows for cell in row)
        scores[delimiter] = sum(numeric[1:]) * has_header + (len(rows) > 0) / 10
    return next(d for d, score in scores.items() if score >= max(scores.values()) / 2)
