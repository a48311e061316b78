"""Read a text file in whatever encoding an editor or a spreadsheet saved it."""

import codecs
import re
import stat
from pathlib import Path

from fem_meanres.errors import InputError

MAX_TEXT_BYTES = 16 * 2**20

_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, without a byte-order mark and with "\\n" ending its lines.

    The file is UTF-8, UTF-16 or UTF-32, or else is taken to be in Windows code page 1252.
    One of more than `limit` bytes is refused unread.
    """
    checked_size(path, limit)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its access.") from None
    encoding = evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{path} starts as {encoding.upper()} text but is cut short, damaged or binary. "
                "Save it again as UTF-8 text."
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if _CONTROL_CHARACTER.search(text):
        raise InputError(
            f"{path} is a binary file, not text. Save it as plain UTF-8 text; "
            "from a spreadsheet, export CSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def checked_size(path: Path, limit: int) -> int:
    """Return the size in bytes of an ordinary file that has at most `limit` of them."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(f"{path} does not exist. Check its name and its folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
        raise InputError(f"{path} is {kind}. Give the path of a file.")
    if status.st_size > limit:
        raise InputError(
            f"{path} has {status.st_size:,} bytes, and the limit for such a file is {limit:,}. "
            "Check that it is the file you meant."
        )
    return status.st_size


def evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Text that is mostly ASCII shows its width and byte order in where its zero bytes fall.
    lanes = [data[start:4096:4] for start in range(4)]
    zeros = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    wide = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return wide.get(zeros)
