"""Which files in an output folder are unbraid's to replace or delete.

A file is unbraid's only if the folder's record has its name and its checksum. A tag inside the file proves
nothing, since copies and edits keep it. The record learns of a file before the file takes its name, so a
run that is killed at any moment leaves none that the next run does not know.
"""

import contextlib
import hashlib
import io
import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import google_crc32c

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.audio.damage import has_a_flipped_bit, is_damaged_output, is_signed
from unbraid.workflows.io.result_file import read_result

RECORD = ".unbraid-files.json"
FORMAT_VERSION = 1
RECEIPTS = {"speakers.rttm": ".speakers.rttm.sha256", "turns.json": ".turns.json.sha256"}
"""Where the first two releases kept the SHA-256 of these files."""

EARLIER = ".unbraid/earlier"
"""Where a file is copied before it is replaced, if the release that wrote it kept no checksum of it."""

OPEN_AT_ONCE = 64
"""How many files to write in one block of `replacing`, which holds them all open."""

_EMPTY = "00000000"

_Checksums = dict[str, set[str]]
"""By a file's path within the folder, the CRC-32C of each content that unbraid may have left there."""


@dataclass(frozen=True)
class OwnFiles:
    """The files that unbraid wrote in a folder, each named by its path within it, such as "turns/a.flac".

    Hold the folder's lock while writing. Writers that cannot, as a corpus's shards, each keep a record of
    their own: `shared` is its place, in a folder that holds nothing but these records.
    """

    folder: Location
    shared: Location | None = None
    _known: dict[str, tuple[str | None, str]] = field(default_factory=dict, compare=False, repr=False)
    """The stamp and checksum of each file that was read, so that gigabytes are not read twice."""

    def names(self) -> list[str]:
        """All that are on record, whatever has become of them."""
        return sorted(self._recorded())

    def foreign(self, names: Iterable[str]) -> list[str]:
        """Those of `names` under which there is something else than what unbraid wrote."""
        recorded = self._recorded()
        doubtful = [name for name in names if not self._is_free(name, recorded)]
        while doubtful and (latest := self._recorded()) != recorded:  # Another writer was at work meanwhile.
            recorded = latest
            doubtful = [name for name in doubtful if not self._is_free(name, recorded)]
        return doubtful

    def check(self, names: Iterable[str]) -> None:
        """Refuse if writing these would destroy someone else's work. Call it before a long computation."""
        foreign, recorded = self.foreign(names), self._recorded()
        # Only the new audio can tell a flipped bit in a WAV file from an edit, or what an earlier release
        # left without a record, when it was killed, from a copy. So `replacing` decides on those.
        undecided = {name for name in foreign if not recorded or (name in recorded and name.endswith(".wav"))}
        self._refuse([name for name in foreign if not (name in undecided and is_signed(self.folder / name))])

    @contextlib.contextmanager
    def replacing(self, outdated: Iterable[Location] = ()) -> Iterator["NewFiles"]:
        """The new files take their names together, if the block ends well and none replaces a foreign one.

        outdated: files that tell of the old ones, and go just before those do.
        """
        with contextlib.ExitStack() as renames:
            yield (new := NewFiles(self.folder, renames))
            self._refuse([name for name in self.foreign(new.checksums) if not self._restores(new, name)])
            before = self._mine()
            meanwhile = before | {name: {*before.get(name, ()), crc} for name, crc in new.checksums.items()}
            self._save(meanwhile)
            for file in outdated:
                file.remove()
        for name in new.checksums:
            self._known.pop(name, None)
        if (after := before | {name: {crc} for name, crc in new.checksums.items()}) != meanwhile:
            self._save(after)

    def write(self, name: str, content: bytes) -> str:
        """Replace one file, and return its checksum."""
        with self.replacing() as new:
            new.write(name, content)
        return new.checksums[name]

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of these files that are unbraid's, and the folders that this empties."""
        if not (names := set(names) & set(self._recorded())):
            return
        for name in names - set(self.foreign(names)):
            (self.folder / name).remove()
        self._save({name: sums for name, sums in self._mine().items() if name not in names})
        for inner in {name.rpartition("/")[0] for name in names} - {""}:
            if not (self.folder / inner).children():
                (self.folder / inner).remove_empty_folders()

    def adopt_earlier(self, names: Collection[str]) -> None:
        """Adopt what a release wrote. Nothing tells whether it was edited since, so a copy stays."""
        for name in names:
            if not (copy := self.folder / EARLIER / name).exists():
                copy.write((self.folder / name).read() or b"")
        self._save(self._mine() | {name: {crc} for name in names if (crc := self.checksum(name))})

    def checksum(self, name: str) -> str | None:
        """The CRC-32C of what is there now, or None if that is no file."""
        file = self.folder / name
        stamp, known = file.stamp(), self._known.get(name)
        if not (stamp and known and known[0] == stamp):
            try:
                with file.open() as stream:
                    known = self._known[name] = stamp, _checksum(stream)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return None
        return known[1]

    def _is_free(self, name: str, recorded: _Checksums) -> bool:
        file = self.folder / name
        if name in recorded and (self.checksum(name) in recorded[name] or is_damaged_output(file)):
            return True
        # An empty file holds nobody's work, but for an RTTM, where it says that nobody speaks.
        return not file.exists() or (self.checksum(name) == _EMPTY and not name.endswith(".rttm"))

    def _restores(self, new: "NewFiles", name: str) -> bool:
        """Whether the new file is the one that is there, or that one with a flipped bit mended."""
        if self.checksum(name) == new.checksums[name]:
            return True
        is_same_again = new.checksums[name] in self._recorded().get(name, ()) and name in new.streams
        return is_same_again and has_a_flipped_bit(self.folder / name, new.streams[name])

    def _refuse(self, foreign: list[str]) -> None:
        if not foreign:
            return
        name, more = foreign[0], len(foreign) - 1
        was = "was changed since unbraid wrote it" if name in self.names() else "was not written by unbraid"
        raise InputError(
            f"{self.folder / name} {was}, and would be overwritten. "
            + "Move or delete it, or choose another folder."
            + f" The same holds for {', '.join(foreign[1:4])}" * (more > 0)
            + f" and {more - 3} more" * (more > 3)
            + "." * (more > 0)
        )

    def _recorded(self) -> _Checksums:
        if not self.shared:
            return self._mine()
        records = self.shared.parent
        return _joined(_read(records / name) for name in records.children() if name.endswith(".json"))

    def _mine(self) -> _Checksums:
        if self.shared:
            return _read(self.shared)
        return _read(self.folder / RECORD) or self._of_an_earlier_release()

    def _of_an_earlier_release(self) -> _Checksums:
        """What result.json and the receipts say. It also serves where the record was lost."""
        summary = read_result(self.folder) or {}
        listed = summary.get("checksums")
        found = {name: {str(crc)} for name, crc in listed.items()} if isinstance(listed, dict) else {}
        if "guide" in summary:  # It may be the user's file, which was given back as the guide.
            found.pop("speakers.rttm", None)
        for name, receipt in RECEIPTS.items():
            if digests := (self.folder / receipt).read():
                content = b"" if (self.folder / name).is_folder() else (self.folder / name).read() or b""
                is_as_written = hashlib.sha256(content).hexdigest().encode() in digests.split()
                found[name] = {_checksum(io.BytesIO(content))} if is_as_written else set()
        return {name: sums for name, sums in found.items() if _is_within(name)}

    def _save(self, files: _Checksums) -> None:
        content = {"format_version": FORMAT_VERSION, "files": {n: sorted(files[n]) for n in sorted(files)}}
        with (self.shared or self.folder / RECORD).writing(durable=True) as stream:
            stream.write(json.dumps(content).encode() + b"\n")
        for name in RECEIPTS.keys() & files.keys():
            (self.folder / RECEIPTS[name]).remove()


@dataclass(frozen=True)
class NewFiles:
    """Files that are being written, and have not taken their names yet."""

    folder: Location
    renames: contextlib.ExitStack
    checksums: dict[str, str] = field(default_factory=dict)
    """Of each file that is whole, by its path within the folder."""
    streams: dict[str, IO[bytes]] = field(default_factory=dict)
    """Those that can be read back."""

    def file(self, name: str) -> Location:
        """A place to give to anything that writes through `Location.writing`, such as the audio writers."""
        return _NewFile((self.folder / name).url, name, self)

    def write(self, name: str, content: bytes) -> None:
        """Write a whole file."""
        self.file(name).write(content)


@dataclass(frozen=True)
class _NewFile(Location):
    within: str
    batch: NewFiles

    @contextlib.contextmanager
    def writing(self, *, durable: bool = False) -> Iterator[IO[bytes]]:
        """Takes the checksum, and leaves the renaming to the batch."""
        stream = self.batch.renames.enter_context(Location(self.url).writing(durable=True))
        if self.is_local:  # A writer may go back to its header.
            yield stream
            stream.seek(0)
            self.batch.streams[self.within] = stream
            self.batch.checksums[self.within] = _checksum(stream)
        else:
            yield (upload := _Checksummed(stream))  # type: ignore[misc]
            self.batch.checksums[self.within] = upload.crc.digest().hex()


class _Checksummed(io.RawIOBase):
    """An upload cannot be read back, so its checksum is taken on the way."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.crc = stream, google_crc32c.Checksum()

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self.crc.update(bytes(content))
        return self._stream.write(content)


def _checksum(stream: IO[bytes]) -> str:
    crc = google_crc32c.Checksum()
    while block := stream.read(1 << 20):
        crc.update(block)
    return str(crc.digest().hex())


def _read(record: Location) -> _Checksums:
    """A damaged record vouches for nothing."""
    try:
        content = json.loads(record.read() or b"")
        is_newer = content["format_version"] > FORMAT_VERSION
        files = {name: set(sums) for name, sums in content["files"].items() if _is_within(name)}
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}
    if is_newer:
        raise InputError(f"{record} was written by a newer unbraid. Upgrade, or choose another folder.")
    return files


def _joined(records: Iterable[_Checksums]) -> _Checksums:
    joined: _Checksums = {}
    for record in records:
        for name, sums in record.items():
            joined.setdefault(name, set()).update(sums)
    return joined


def _is_within(name: str) -> bool:
    return not {"", ".", ".."} & set(name.split("/"))
