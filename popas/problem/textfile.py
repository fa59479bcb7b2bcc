"""Text files as people's editors save them: with a byte-order mark, in UTF-16, with any line ending."""

import codecs
import os
import stat

from popas.problem.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Enough of a file's beginning to tell its encoding by.
HEAD = 256
# Ways to read bytes that are not UTF-8: as Windows' Western code page; or so that writing them gives them back.
LEGACY, KEEP_BYTES = "popas-cp1252", "surrogateescape"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LEGACY, _as_cp1252)


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show. UTF-16 without a mark has a zero in every other byte."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:HEAD:2], head[1:HEAD:2]
    if 2 * odd.count(0) > len(odd) > 4 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 4 * odd.count(0):
        return "utf-16-be"
    return "utf-8"


def read_text(path: str | os.PathLike[str], *, limit: int, errors: str = "strict") -> str:
    """A file's text, with no mark and with newlines as line ends. Raises InputError, also beyond `limit` bytes.

    `errors` says what becomes of bytes that are not UTF-8, in a file that does not mark its encoding.
    """
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file")
        if status.st_size > limit:
            raise _too_large(path, limit)
        with open(path, "rb") as file:
            data = file.read() if status.st_size else file.read(limit + 1)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise _too_large(path, limit)
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, errors if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{error.object[error.start]:02x} is not {encoding.removesuffix('-sig').upper()}, "
            "and a file does not say which code page it uses; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file: it holds zero bytes")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _too_large(path: str | os.PathLike[str], limit: int) -> InputError:
    size = f"{limit // 10**6} MB" if limit % 10**6 == 0 else f"{limit:,} bytes"
    return InputError(f"{path} is larger than the limit of {size}")
