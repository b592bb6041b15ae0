"""Text files as people save them."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from typing import IO

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    rb"(RIFF|RF64|FORM).{4}(WAVE|AIF)|fLaC[\0\x80]|OggS\0|NIST_1A|ID3[\x02-\x04]|\0...ftyp|\x1aE\xdf\xa3": (
        "audio, which is the INPUT of `unbraid separate`"
    ),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a spreadsheet, a document or an archive. Save it as CSV or plain text",
    rb"\{\\rtf|%PDF-": "a formatted document. Save it as plain text",
    rb"\x93NUMPY|MATLAB \d|\x89HDF|PAR1": "a binary array or table. Save it as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, and only gzip is read. Unpack it",
    rb"\0{8}": "zeros. Copy it again",
}
_MOST_PACKED = 200  # Real manifests shrink by far less. A tiny file must not fill the memory.
_FENCED = re.compile(r"(\s*)```[\w-]* *(\n.*\n)```\s*", re.DOTALL)


def read_text(file: Location, *, limit: int = 1_000_000, any_encoding: bool = False) -> str:
    """The text of a file, which may be gzipped, of at most `limit` bytes; see `decode`."""
    try:
        with file.open() as stream:
            content = _read_up_to(stream, limit, file)
        if content.startswith(b"\x1f\x8b"):
            limit = min(limit, max(_MOST_PACKED * len(content), 20_000_000))
            content = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(content)), limit, file)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{file}: damaged or truncated ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror or 'no such file'}.") from error
    return decode(content, str(file), any_encoding=any_encoding)


def _read_up_to(stream: IO[bytes] | gzip.GzipFile, limit: int, file: Location) -> bytearray:
    content = bytearray(stream.read(16))
    for mark, kind in _NOT_TEXT.items():
        if re.match(mark, content, re.DOTALL):
            raise InputError(f"{file} is not text but {kind}.")
    while part := stream.read(1 << 20):
        content += part
        if len(content) > limit:
            raise InputError(f"{file}: larger than the limit of {limit / 1e6:g} MB for such a file.")
    return content


def decode(content: bytes | bytearray, name: str, *, any_encoding: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32, with every kind of line end made a newline, and without a code fence.

    A legacy code page cannot be told for certain. With `any_encoding`, for a file in which only ASCII counts,
    its letters become U+FFFD; otherwise it is refused.
    """
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in content[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding, "replace" if any_encoding else "strict")
    except UnicodeDecodeError as error:
        line = max(content.count(end, 0, error.start) for end in b"\n\r") + 1
        raise InputError(f"{name}, line {line}: not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    # Python's csv module ends lines with \r\r\n on Windows, and joining files leaves a mark at each seam.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\n\ufeff", "\n").removeprefix("\ufeff").removesuffix("\x1a")
    fenced = _FENCED.fullmatch(text)
    return fenced[1] + fenced[2] if fenced else text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, stripped, each with its number."""
    number, position = 1, 0
    for match in re.finditer(r"\S.*", text):
        number += text.count("\n", position, match.start())
        position = match.start()
        if not match[0].startswith("#"):
            yield number, match[0].rstrip()


@contextlib.contextmanager
def at_line(name: object, number: int) -> Iterator[None]:
    """Adds the file's name and the line to any `InputError` from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}, line {number}: {error}") from error
