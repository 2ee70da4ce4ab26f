"""A file's bytes as text, whatever program saved it."""

import json
import os
import re
import unicodedata
from pathlib import Path

from sealpop import limits
from sealpop.errors import InputError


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
    """Text with plain line ends and composed accents. Without an `encoding`, it is Unicode or Windows-1252."""
    if encoding is None:
        from bs4.dammit import UnicodeDammit

        read = UnicodeDammit(data, [json.detect_encoding(data), "windows-1252", "latin-1"])
        text = read.unicode_markup or ""
        if not (read.original_encoding or "utf").startswith("utf"):
            notes.append(f"{source} is not UTF-8, so it is read as Windows-1252. If names look wrong, give --encoding.")
    else:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Try cp1252, cp1251 or shift_jis.") from None
        except UnicodeError:
            raise InputError(f"{source} is not valid {encoding} text. It may be cut short.") from None
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{source} is not a text file. Save it as CSV or xlsx.")
    text = re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFC", text)).replace("\ufeff", "").rstrip("\x1a")
    # A code fence, left by copying from a web page. Its line stays, so that row numbers hold.
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)
