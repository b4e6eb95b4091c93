"""The one place where a user's file becomes text."""

import codecs
import re
from pathlib import Path

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import Findings, place
from rpwa_plugin.scenario.limits import MAX_FILE_BYTES

_ENCODING_BY_MARK = {  # UTF-32's little-endian mark starts like UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    if data.startswith(_ARCHIVE_MARKS):
        raise InputError(f"{path} is a workbook or an archive. Save it as CSV, or unpack it.")
    return data


def decode(data: bytes, encoding: str) -> str | None:
    """The text with plain line ends, or None if it is not in this encoding."""
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError):
        return None
    if "\0" in text:
        return None
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def decode_marked(data: bytes) -> str | None:
    """The text of a file that shows its encoding, or None for an unnamed code page."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if data.startswith(mark):
            return decode(data, encoding)
    if b"\0" in data[:200]:
        big_endian = data[:200:2].count(0) > data[1:200:2].count(0)
        return decode(data, "utf-16-be" if big_endian else "utf-16-le")
    text = decode(data, "utf-8")
    if text is None and (declared := _DECLARED.match(data)):
        return decode(data, declared[1].decode())
    return text


def read_text(path: Path, findings: Findings) -> str:
    return text_of(read_bytes(path), path, findings)


def text_of(data: bytes, path: Path, findings: Findings) -> str:
    """Decode a file. An unnamed code page is taken as Windows-1252, with a warning."""
    text = decode_marked(data)
    if text is not None:
        return text
    text = decode(data, "cp1252")
    if text is None:
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    number, line = next(each for each in enumerate(text.split("\n"), 1) if not each[1].isascii())
    findings.warn(
        f"{place(path, number)}: not UTF-8, so read as Windows-1252: {line.strip()[:80]!r}. "
        "If that looks wrong, save the file as UTF-8."
    )
    return text
