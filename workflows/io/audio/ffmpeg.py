"""Decodes what phones and cameras write, through the ffmpeg program.

ffmpeg gets an open file and is told its container. So it never sees a name that it could take for an option
or a protocol, and never runs a reader of playlists, which would open whatever they list.
"""

import array
import contextlib
import itertools
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio import containers
from unbraid.workflows.io.audio.timestamps import LATEST_START, Timeline, timeline_of

# By ffmpeg's name for each container, how it begins.
_CONTAINERS = {
    "mov": rb"....(ftyp|moov|mdat|wide|free|skip)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "avi": rb"RIFF....AVI ",
    "asf": rb"\x30\x26\xb2\x75",
    "mpegts": rb"G.{187}G.{187}G|(?!RIFF).{4}G.{191}G.{191}G",
    "mpeg": rb"\0\0\x01\xba",
    "flv": rb"FLV\x01",
    "wv": rb"wvpk",
    "ac3": rb"\x0b\x77",
    "amr": rb"#!AMR",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "ogg": rb"OggS",
    "caf": rb"caff",
}
SECOND_CHOICE = ("ogg", "caf")
"""Containers that go to ffmpeg only if libsndfile does not know their codec."""

_MOST_TRACKS = 32
_COUNT_FROM_ZERO = ("mov", "matroska", "ogg")
"""Containers whose time begins at 0. In the others it begins with the earliest stream."""
_CODEC_DELAY = 0.1
"""Seconds by which encoders leave sound and picture apart, and timestamps off."""
_FRAME = re.compile(rb" pts:(\S+) .* nb_samples:(\d+) ")


@dataclass(frozen=True)
class Clip:
    """A whole file of its container. A file holds several if they were joined end to end."""

    container: str
    start: int
    stop: int
    """Both in bytes."""
    pictures: tuple[str, ...] = ()
    """The codecs of the video streams, whose complaints do not matter."""
    timelines: tuple[Timeline, ...] = ()
    """Of the audio streams that are read side by side: the first, or all if each is one microphone."""

    @property
    def samples(self) -> int:
        """Up to the end of its last track."""
        return max(timeline.samples for timeline in self.timelines)


@dataclass(frozen=True)
class Tracks:
    """The audio of a file."""

    clips: tuple[Clip, ...]
    sample_rate: int
    channels: int
    """Of all tracks together."""

    @property
    def samples(self) -> int:
        """With the silence for gaps and late starts."""
        return sum(clip.samples for clip in self.clips)


def container_of(head: bytes) -> str | None:
    """The container that begins with these bytes, if ffmpeg is to read it."""
    return next((name for name, mark in _CONTAINERS.items() if re.match(mark, head, re.DOTALL)), None)


def is_installed() -> bool:
    """Whether the program is on the PATH."""
    return bool(shutil.which("ffmpeg"))


def probe(file: IO[bytes], container: str, most_seconds: float) -> tuple[Tracks, list[str]]:
    """The tracks to read, and warnings. It decodes them, to count their samples, up to `most_seconds`."""
    found, warnings = list[Tracks](), []
    for part in containers.joined(file, file.seek(0, 2)):
        tracks, own = _probe_clip(file, Clip(container, part.start, part.stop), most_seconds)
        if found:
            containers.check_alike(*((each.sample_rate, each.channels) for each in (found[0], tracks)))
        warnings += [f"in part {len(found) + 1}, " * bool(found) + warning for warning in own]
        found.append(tracks)
    return replace(found[0], clips=tuple(each.clips[0] for each in found)), warnings


def decode(file: IO[bytes], tracks: Tracks, step: int) -> Generator[Array, None, None]:
    """All samples, as float32 pieces (up to `step`, channel). Raises at the end if any were damaged."""
    for clip in tracks.clips:
        count = len(clip.timelines)
        with contextlib.ExitStack() as stack:
            runs = [stack.enter_context(_decoding(file, clip, track))[:2] for track in range(count)]
            readers = [
                _with_gaps(process, timeline, clip.samples, tracks.channels // count, step)
                for (process, _), timeline in zip(runs, clip.timelines, strict=True)
            ]
            for parts in zip(*readers, strict=False):
                yield np.concatenate(parts, axis=1, dtype=np.float32)
            for process, messages in runs:
                process.communicate()
                _check(process.returncode, _said(messages), clip)


def _probe_clip(file: IO[bytes], clip: Clip, most_seconds: float) -> tuple[Tracks, list[str]]:
    with _running(file, clip, "info") as process:
        said = process.communicate()[0].decode(errors="replace")  # With no output, it lists the streams.
    streams = re.findall(r"^ {2,4}Stream #0:\d+\S*: (Audio|Video): (\w+)(.*)", said, re.MULTILINE)
    if "\nInput #0" not in f"\n{said}":
        raise _damaged(said)
    audio = [re.findall(r", (\d+ Hz), ([^,]+)", rest) for kind, _, rest in streams if kind == "Audio"]
    if not audio:
        raise InputError("it has no audio track.")
    is_mono = [bool(form and re.match("mono|1 channels", form[0][1])) for form in audio]
    stacked = all(is_mono) and len({form[0][0] for form in audio}) == 1 and len(audio) <= _MOST_TRACKS
    count = len(audio) if stacked else 1
    warnings = [f"only the first of its {len(audio)} audio tracks is used."] * (count < len(audio))
    clip = replace(clip, pictures=tuple(codec for kind, codec, _ in streams if kind == "Video"))
    with _decoding(file, clip, 0) as (_, _, rate, channels):
        pass

    timelines = [_timeline(file, clip, track, rate, most_seconds) for track in range(count)]
    stated = re.search(r"^  Duration: .*, start: (-?[\d.]+)", said, re.MULTILINE)
    first = min((timeline.start for timeline in timelines if timeline.decoded), default=0)
    zero = round(float(stated[1]) * rate) if stated else first
    if clip.container in _COUNT_FROM_ZERO and zero > LATEST_START * rate:
        warnings.append(f"its timestamps begin at {zero / rate:.3f} s. Times are counted from there.")
    elif clip.container in _COUNT_FROM_ZERO and not clip.start:
        zero = 0
    if first - zero < _CODEC_DELAY * rate:
        zero = first
    timelines = [
        replace(each, gaps=((0, each.start - zero), *each.gaps)) if each.start > zero else each
        for each in timelines
    ]
    clip = replace(clip, timelines=tuple(timelines))
    return Tracks((clip,), rate, count * channels), [*warnings, *_time_warnings(timelines, rate)]


def _timeline(file: IO[bytes], clip: Clip, track: int, rate: int, most_seconds: float) -> Timeline:
    """Decode a track, and note only the timestamp and the size of each frame."""
    stamps, sizes, complaints, decoded = array.array("q"), array.array("q"), list[str](), 0
    output = *_track_options(track, f"aresample={rate},asettb=1/{rate},ashowinfo,"), "-f", "null", "-"
    with _running(file, clip, "repeat+level+info", *output) as process:
        assert process.stdout
        for line in process.stdout:
            if frame := _FRAME.search(line):
                following = stamps[-1] + sizes[-1] if stamps else 0
                stamps.append(following if frame[1] == b"NOPTS" else int(frame[1]))
                sizes.append(int(frame[2]))
                if (decoded := decoded + sizes[-1]) > most_seconds * rate:
                    return Timeline(0, decoded)
            elif (error := re.match(rb"(.*)\[(?:error|fatal)\] (.*)", line)) and len(complaints) < 10_000:
                complaints.append((error[1] + error[2]).decode(errors="replace"))
        _check(process.wait(), "\n".join(complaints), clip)
    return timeline_of(np.array(stamps), np.array(sizes), rate)


def _time_warnings(timelines: Sequence[Timeline], rate: int) -> Iterator[str]:
    for number, timeline in enumerate(timelines, 1):
        track = f"audio track {number} of {len(timelines)}" if len(timelines) > 1 else "its audio"
        spans, filled = [], 0
        for place, length in timeline.gaps:
            spans.append(f"from {(place + filled) / rate:.3f} to {(place + filled + length) / rate:.3f} s")
            filled += length
        if spans:
            more = f" and {len(spans) - 3} more times, {filled / rate:.3f} s in all" * (len(spans) > 3)
            yield f"by its timestamps, {track} has no sound {', '.join(spans[:3])}{more}. Silence stands in."
        if abs(timeline.unexplained) > 2 * _CODEC_DELAY * rate:
            yield (
                f"the timestamps of {track} span {abs(timeline.unexplained) / rate:.2f} s "
                f"{'more' if timeline.unexplained > 0 else 'less'} than its sound, as in joined files or "
                "under a drifting clock. Every sample is read in turn, so times may differ from a player's."
            )


def _with_gaps(
    process: "subprocess.Popen[bytes]", timeline: Timeline, samples: int, channels: int, step: int
) -> Iterator[Array]:
    """A track's `samples` in pieces (`step`, channel), silent in its gaps and after its end."""
    assert process.stdout
    gaps, position = [(0, 0), *timeline.gaps, (timeline.decoded, 0)], 0
    sounding = []  # The stretches that hold samples, last first.
    for (place, length), (following, _) in itertools.pairwise(gaps):
        sounding.append((position + length, position := position + length + following - place))
    sounding.reverse()
    for first in range(0, samples, step):
        piece = np.zeros((min(step, samples - first), channels), ">f4")
        while sounding and sounding[-1][0] < first + len(piece):
            start, stop = sounding[-1]
            part = piece[max(start - first, 0) : stop - first]
            if len(data := process.stdout.read(part.nbytes)) < part.nbytes:
                return
            part[:] = np.frombuffer(data, ">f4").reshape(part.shape)
            if stop > first + len(piece):
                break
            sounding.pop()
        yield piece


def _track_options(track: int, filters: str = "") -> tuple[str, ...]:
    """The file's timestamps reach `filters` as they are. The output gets even ones, as its muxer demands."""
    return "-xerror", "-copyts", "-map", f"0:a:{track}", "-af", f"{filters}asetpts=N/SR/TB"


@contextlib.contextmanager
def _decoding(
    file: IO[bytes], clip: Clip, track: int
) -> Iterator[tuple["subprocess.Popen[bytes]", IO[bytes], int, int]]:
    """The process, ready to give samples; its messages; the sample rate and the channels."""
    output = *_track_options(track), "-map_metadata", "-1", "-c:a", "pcm_f32be", "-f", "au", "-"
    with (
        tempfile.TemporaryFile() as messages,
        _running(file, clip, "error", *output, messages=messages) as process,
    ):
        assert process.stdout
        if len(header := process.stdout.read(24)) < 24:  # Sun's AU has the simplest header.
            process.wait()
            raise _damaged(_said(messages))
        offset, rate, channels = struct.unpack(">4xI8xII", header)
        process.stdout.read(offset - 24)
        yield process, messages, rate, channels


@contextlib.contextmanager
def _running(
    file: IO[bytes], clip: Clip, level: str, *output: str, messages: IO[bytes] | int = subprocess.STDOUT
) -> Iterator["subprocess.Popen[bytes]"]:
    if not (program := shutil.which("ffmpeg")):
        raise InputError(
            "reading this format needs the ffmpeg program, which is not on the PATH. Install it, or convert "
            "the file to WAV or FLAC."
        )
    quiet = "-hide_banner", "-nostdin", "-nostats", "-loglevel", level, "-threads", "1"
    url = f"subfile,,start,{clip.start},end,{clip.stop},,:file:/dev/stdin"
    source = "-protocol_whitelist", "file,subfile", "-f", clip.container, "-i", url
    with subprocess.Popen(
        [program, *quiet, *source, *output], stdin=file, stdout=subprocess.PIPE, stderr=messages
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def _check(status: int, said: str, clip: Clip) -> None:
    """Raise if ffmpeg failed, or complained of more than the pictures and the order of the timestamps."""
    about_pictures = "|".join(("NULL", *clip.pictures))
    said = re.sub(rf"(?m)^(\[({about_pictures}) @| +Last message repeated|.*non monotonically).*", "", said)
    if status or said.strip():
        raise _damaged(said)


def _said(messages: IO[bytes]) -> str:
    messages.seek(0)
    return messages.read(1 << 20).decode(errors="replace")


def _damaged(said: str) -> InputError:
    lines = re.sub(r"\[[^]\n]* @ \w+\] |\S*file:/dev/stdin: ", "", said).strip().splitlines()
    cause = "; ".join(dict.fromkeys(line.strip(" .") for line in lines[:2] if line))[:300]
    return InputError(
        f"truncated, damaged or in a codec that ffmpeg lacks ({cause or 'it was stopped'}). Copy the file "
        "again, or convert what is there to WAV."
    )
