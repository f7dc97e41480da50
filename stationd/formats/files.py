"""Reading a user's file within a limit, and writing one so that it is whole or absent."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from stationd.model.errors import InputError

MB = 1_000_000

_GZIP = b"\x1f\x8b"
# UTF-32 comes first, since its little-endian mark begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2}(?![A-Za-z\x80-\xff])")


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """A file's content, unpacked if it is gzip. The limit holds before and after unpacking."""
    too_large = InputError(f"{path} is larger than the limit of {limit_bytes / MB:g} MB; split it or leave out a part")
    try:
        with Path(path).open("rb") as file:
            status = os.fstat(file.fileno())
            if status.st_size > limit_bytes:
                raise too_large
            data = file.read() if stat.S_ISREG(status.st_mode) else file.read(limit_bytes + 1)
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if data.startswith(_GZIP) and len(data) <= limit_bytes:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit_bytes + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{path} is a damaged gzip file; copy it again") from None
    if len(data) > limit_bytes:
        raise too_large
    return data


def read_start(path: Path, count: int = 1024) -> bytes:
    """Enough of a file to tell its format, unpacked if it is gzip."""
    try:
        with path.open("rb") as file:
            start = file.read(max(count, 4096))
        return zlib.decompressobj(wbits=31).decompress(start, count) if start.startswith(_GZIP) else start[:count]
    except zlib.error:
        return b""
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def files_under(paths: Iterable[Path]) -> Iterator[tuple[Path, bool]]:
    """Each file once, with whether it was named itself and not just found in a folder. Hidden ones are not found."""
    seen: set[str] = set()

    def walk(path: Path, named: bool) -> Iterator[tuple[Path, bool]]:
        if (real_path := os.path.realpath(path)) in seen:
            return
        seen.add(real_path)
        if path.is_dir():
            for child in sorted(path.iterdir()):
                if not child.name.startswith("."):
                    yield from walk(child, False)
        elif path.is_file():
            yield path, named
        elif named:
            raise InputError(f"{path}: there is no such file or folder")

    for path in paths:
        yield from walk(Path(path), True)


def unicode_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark or the zero bytes show; otherwise UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode_unicode_or_western(data: bytes) -> str | None:
    """The text, or None for a code page that has to be guessed.

    Western European text gives itself away: its accented letters stand among plain ones, not in words of their own.
    """
    try:
        return data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        lenient = data.decode(unicode_encoding(data), errors="replace")
        damaged = lenient.count("\ufffd")
        if unicode_encoding(data) != "utf-8" or 4 * damaged <= len(lenient) - len(lenient.encode("ascii", "ignore")):
            return lenient  # Unicode after all, with a stray byte
        if _FOREIGN_WORD.search(data):
            return None
        return data.decode("cp1252", errors="replace")


def unix_lines(text: str) -> str:
    """One kind of line end, without the marks that joined files and DOS editors leave."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, never a part."""
    if path.exists() and not path.is_file() and not path.is_dir():
        path.write_bytes(content)  # a pipe or a device cannot be replaced
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except FileExistsError:
        raise InputError(f"cannot write {path}: {path.parent} is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
