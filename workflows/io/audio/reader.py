"""Reads one audio file whole, or refuses it with the cause: by libsndfile where it can, else by ffmpeg."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import IO

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio import containers, ffmpeg, mpeg, ogg, sndfile
from unbraid.workflows.io.audio.containers import Part

_VALUES_AT_ONCE = 1 << 17  # Few enough to be parted into channels within the cache.
_MOST_SECONDS_COUNTED = 25 * 3600


@dataclass(frozen=True)
class AudioFile:
    """A file whose header has been checked."""

    location: Location
    sample_rate: int
    channels: int
    samples: int
    warnings: tuple[str, ...] = ()
    seekable: bool = True
    """Whether reading can begin anywhere, exactly and at no cost."""
    parts: tuple[Part, ...] = ()
    """What libsndfile decodes, one after another. Each knows its samples."""
    tracks: ffmpeg.Tracks | None = None
    """Or what ffmpeg decodes."""

    @property
    def own_rate(self) -> int:
        """The sample rate at which it is stored."""
        return self.sample_rate

    @classmethod
    def probe(cls, location: Location) -> "AudioFile":
        """Read the header. Only a stream that does not state its length is decoded, to count it."""
        with _opened(location) as file:
            if not (size := file.seek(0, 2)):
                raise InputError("the file is empty (0 bytes). Give an audio file.")
            container = ffmpeg.container_of(containers.read_at(file, mpeg.after_tags(file, 0), 512))
            if container is None or container in ffmpeg.SECOND_CHOICE:
                try:
                    return cls._from_parts(location, file, size)
                except sndfile.UnknownFormatError as error:
                    if container is None:
                        raise
                    if not ffmpeg.is_installed():
                        raise InputError(f"{error} The ffmpeg program on the PATH may read it.") from error
        with _opened(location, whole=True) as file:
            tracks, warnings = ffmpeg.probe(file, container, _MOST_SECONDS_COUNTED)
            samples = _within_limit(tracks.samples, tracks.sample_rate)
        named = tuple(f"{location}: {warning}" for warning in warnings[:5])
        return cls(location, tracks.sample_rate, tracks.channels, samples, named, False, tracks=tracks)

    @classmethod
    def _from_parts(cls, location: Location, file: IO[bytes], size: int) -> "AudioFile":
        found = (
            ogg.links(file, size) or mpeg.streams(file, size, location.name) or containers.joined(file, size)
        )
        parts, forms, warnings = [], [], []
        for part in found:
            with sndfile.opened(file, part, location) as sound:
                samples = part.samples or sound.frames
                if not (part.samples or sound.states_length):
                    samples = _count(sound.pieces(_step(sound.channels)), sound.samplerate)
                parts.append(part.counted(samples))
                forms.append((sound.samplerate, sound.channels))
                warnings += [f"{location}: {warning}" for warning in (*part.warnings, *sound.warnings)]
                seekable = sound.seeks and len(found) == 1
            containers.check_alike(forms[0], forms[-1])
        samples = sum(part.samples for part in parts)
        return cls(location, *forms[0], samples, tuple(warnings[:5]), seekable, tuple(parts))

    @contextlib.contextmanager
    def reading(self, start: int, stop: int) -> Iterator[Callable[[Mapping[int, Array]], None]]:
        """A function that fills rows of equal length, by channel, with the next samples; past the end, 0."""
        left = np.empty((0, self.channels), np.float32)

        def fill(rows: Mapping[int, Array]) -> None:
            nonlocal left
            done, size = 0, len(next(iter(rows.values())))
            while done < size and len(left := left if len(left) else next(pieces, left)):
                count = min(len(left), size - done)
                for channel, row in rows.items():
                    row[done : done + count] = left[:count, channel]
                    if left.dtype.kind == "i":
                        row[done : done + count] *= 2.0 ** (1 - 8 * left.itemsize)
                done, left = done + count, left[count:]
            for row in rows.values():
                row[done:] = 0

        with contextlib.closing(self._pieces(start, min(stop, self.samples))) as pieces:
            yield fill

    def blocks(self, size: int, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Samples `start` to `stop` as float32 blocks (channel, `size`); the last may be shorter."""
        stop = self.samples if stop is None else min(stop, self.samples)
        with self.reading(start, stop) as fill:
            for position in range(start, stop, size):
                block = np.empty((self.channels, min(size, stop - position)), np.float32)
                fill(dict(enumerate(block)))
                yield block

    def read(self) -> Array:
        """All of it: (channel, sample) float32."""
        return np.concatenate([np.empty((self.channels, 0), np.float32), *self.blocks(1 << 20)], axis=1)

    def _pieces(self, start: int, stop: int) -> Generator[Array, None, None]:
        """Exactly these samples, as (sample, channel) in pieces that are not empty."""
        if start >= stop:
            return
        with _opened(self.location, whole=bool(self.tracks)) as file:
            position = start
            with contextlib.closing(self._decode(file, start, stop)) as pieces:
                for piece in pieces:
                    yield piece[: stop - position]
                    if (position := position + len(piece)) >= stop:
                        return
            raise containers.truncated(position, self.samples, "samples")

    def _decode(self, file: IO[bytes], start: int, stop: int) -> Generator[Array, None, None]:
        step = _step(self.channels)
        if self.tracks:
            with contextlib.closing(ffmpeg.decode(file, self.tracks, step)) as pieces:
                for piece in pieces:
                    if start < len(piece):
                        yield piece[max(start, 0) :]
                    start -= len(piece)
        firsts = itertools.accumulate((part.samples for part in self.parts), initial=0)
        for first, part in zip(firsts, self.parts, strict=False):
            if first < stop and start < first + part.samples:
                with sndfile.opened(file, part, self.location) as sound:
                    if sound.channels != self.channels:
                        raise InputError("changed while it was being read. Run again.")
                    yield from sound.pieces(step, max(start - first, 0), min(stop - first, part.samples))


def _step(channels: int) -> int:
    return max(_VALUES_AT_ONCE // channels, 1024)


def _count(pieces: Generator[Array, None, None], sample_rate: int) -> int:
    samples = 0
    with contextlib.closing(pieces):
        for piece in pieces:
            samples = _within_limit(samples + len(piece), sample_rate)
    return samples


def _within_limit(samples: int, sample_rate: int) -> int:
    if samples > _MOST_SECONDS_COUNTED * sample_rate:
        raise InputError("too long: the limit is 24 hours. Cut it into parts.")
    return samples


@contextlib.contextmanager
def _opened(location: Location, *, whole: bool = False) -> Iterator[IO[bytes]]:
    """The file. Every error from the block becomes an `InputError` that begins with its name."""
    try:
        if location.is_local and location.exists() and not location.is_folder() and not location.size():
            raise InputError("the file is empty (0 bytes), or is a pipe. Give an audio file.")
        with location.open(whole=whole) as file:
            yield file
    except IsADirectoryError as error:
        raise InputError(f"{location}: a folder, not an audio file. For many: unbraid corpus.") from error
    except OSError as error:
        raise InputError(f"{location}: cannot be read: {error.strerror or error}.") from error
    except InputError as error:
        raise InputError(f"{location}: {str(error).removeprefix(f'{location}: ')}") from error
