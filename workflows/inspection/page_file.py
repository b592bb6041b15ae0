"""Saving a report under any name, without ever replacing someone's work.

A report goes wherever the user says, where no record of `OwnFiles` can lie. So it carries that record's
entry itself: a checksum of its name and content. An edited or renamed page no longer matches it.
"""

import re

import google_crc32c

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.own_files import EARLIER

_MARK = b'<meta name="generator" content="unbraid'
_SEAL = re.compile(rb'<meta name="checksum" content="[0-9a-f]{8}">\n')
_HEAD = 512
"""Bytes, which hold the mark and the seal."""


def save(file: Location, page: str) -> None:
    """Write a report, in place of nothing or of an earlier one."""
    copy = file.parent / EARLIER / file.name
    if (unsealed := check_replaceable(file)) and not copy.exists():  # Nothing tells whether it was edited.
        copy.write(unsealed)
    file.write(_sealed(file.name, page.encode()))


def check_replaceable(file: Location) -> bytes | None:
    """Refuse to overwrite anything but a report as it was written. Returns one of an earlier release."""
    if file.is_folder():
        raise InputError(f"{file} is a folder. Name a file for the report, such as report.html.")
    if not file.exists():
        return None
    with file.open() as stream:
        head = stream.read(_HEAD)
        if head and _MARK not in head:
            raise InputError(
                f"{file} was not written by unbraid, and would be overwritten. Choose another name."
            )
        content = head + stream.read()
    if not _SEAL.search(head):
        return content
    if content != _sealed(file.name, _SEAL.sub(b"", content, count=1)):
        raise InputError(
            f"{file} was changed or renamed since unbraid wrote it, and would be overwritten. "
            "Move or delete it, or choose another name."
        )
    return None


def _sealed(name: str, content: bytes) -> bytes:
    checksum = google_crc32c.value(name.encode(errors="surrogateescape") + content)
    return content.replace(_MARK, b'<meta name="checksum" content="%08x">\n' % checksum + _MARK, 1)
