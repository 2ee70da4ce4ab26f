"""A file's bytes as text, whatever program saved it."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from sealpop import limits
from sealpop.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(min(limit, os.fstat(file.fileno()).st_size or limit) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit // 10**6} MB.")
    return data


def decode(data: bytes, source: str, notes: list[str], encoding: str | None = None) -> str:
    """Text with plain line ends and composed accents. A guessed encoding is added to `notes`."""
    encoding = encoding or _marked(data)
    try:
        text = data.decode(encoding) if encoding else _utf8_or_western(data, source, notes)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try cp1252, cp1251 or shift_jis.") from None
    except UnicodeError:
        raise InputError(f"{source} is not valid {encoding} text. It may be cut short.") from None
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{source} is not a text file. Save it as CSV or xlsx.")
    text = re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFC", text)).replace("\ufeff", "").rstrip("\x1a")
    # A code fence, left by copying from a web page. Its line stays, so that row numbers hold.
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)


def _marked(data: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that pads each digit.
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if data[start::2].count(0) > len(data) / 4 and data[1 - start :: 2].count(0) < len(data) / 20:
            return encoding
    return None


def _utf8_or_western(data: bytes, source: str, notes: list[str]) -> str:
    text = data.decode("utf-8", "surrogateescape")
    if stray := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, stray.start()) + 1
        notes.append(
            f"{source} is not UTF-8 (row {line}), so it was read as Windows-1252. If names look wrong, give --encoding."
        )
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
