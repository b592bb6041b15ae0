"""What there is to transcribe in a recording's folder, in pieces that a recogniser can take."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.corpus.finished import Finished
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.turns import LISTING, read_turns
from unbraid.workflows.transcription.files import Segment

LONGEST = 30.0
"""Seconds of a piece: what Whisper takes at once."""

_MARGIN = 0.15  # Seconds. A detector of level misses the soft beginnings and ends of words.
_PAUSE = 0.2  # Seconds of the quietest stretch, in whose middle a long turn is cut.
_LEAST_REST = 2.0  # Seconds that a cut leaves for the last piece.


@dataclass(frozen=True)
class Piece:
    """Mono audio that lasts at most `LONGEST`."""

    samples: Array
    sample_rate: int
    start: float
    """Seconds from the start of the input file."""

    @property
    def end(self) -> float:
        return self.start + len(self.samples) / self.sample_rate


@dataclass(frozen=True)
class Utterance:
    """A turn, and where its audio is."""

    segment: Segment
    """Its SegLST fields, but for the words."""
    file: Location
    origin: float
    """The time in the input file at which `file` begins."""
    margin: float = 0.0
    channel: int = 0
    """Of a file that has several."""

    @property
    def seconds(self) -> float:
        return float(self.segment["end_time"] - self.segment["start_time"])

    def pieces(self) -> Iterator[Piece]:
        """A long turn is cut at pauses, and is never in memory whole."""
        if not self.file.exists():
            raise InputError(f"{self.file} is missing. Separate it again.")
        audio = AudioFile.probe(self.file)
        rate, start, end = audio.sample_rate, self.segment["start_time"], self.segment["end_time"]
        first = max(round((start - self.margin - self.origin) * rate), 0)
        stop = min(round((end + self.margin - self.origin) * rate), audio.samples)
        most = math.floor(LONGEST * rate)
        while first < stop:
            samples = next(audio.blocks(most, first, min(first + most, stop)))[
                self.channel if audio.channels > 1 else 0
            ]
            if first + most < stop:
                samples = samples[: _pause(samples[: stop - first - round(_LEAST_REST * rate)], rate)]
            yield Piece(samples, rate, self.origin + first / rate)
            first += len(samples)


def utterances_of(run: Finished, name: str) -> list[Utterance]:
    """A meeting's turn files; or the turns of speakers.rttm, cut from the sources; or else the sources whole.

    name: the recording's id, where the folder states none.
    """
    if "turns" in run.summary:
        if (segments := read_turns(run.folder)) is None:
            raise InputError(f"{run.folder / LISTING} is missing or damaged. Separate it again.")
        return [
            Utterance(
                {k: v for k, v in s.items() if k != "audio_path"},
                run.folder / s["audio_path"],
                s["start_time"],
            )
            for s in segments
        ]
    files, (start, end) = run.files, run.span
    name, spans = run.summary.get("id", name), [(speaker, start, end) for speaker in files]
    if "rttm" in run.summary:
        own, turns = run.turns()
        name, spans = own or name, [(turn.speaker, turn.start, turn.end) for turn in turns]
    for speaker in {speaker for speaker, _, _ in spans} - files.keys():
        raise InputError(
            f"{run.folder / run.summary['rttm']} has turns of {speaker!r}, who has no audio. Name the "
            f"speakers as result.json does: {', '.join(files)}."
        )
    return [
        Utterance(
            {"session_id": name, "speaker": speaker, "start_time": round(a, 6), "end_time": round(b, 6)},
            files[speaker],
            start,
            _MARGIN,
            _heard_channel(run),
        )
        for speaker, a, b in spans
    ]


def _heard_channel(run: Finished) -> int:
    """Of outputs that have every microphone, the first that the method used."""
    used, selected = (
        run.summary.get("preparation", {}).get("channels_used"),
        run.summary["input"].get("selected"),
    )
    return int(selected.index(used[0])) if used and selected else 0


def _pause(samples: Array, rate: int) -> int:
    """The middle of the quietest stretch in the second half."""
    half, length = len(samples) // 2, max(round(_PAUSE * rate), 1)
    energy = np.cumsum(np.square(samples[half:], dtype=np.float64))
    return half + int(np.argmin(energy[length:] - energy[:-length])) + length // 2
