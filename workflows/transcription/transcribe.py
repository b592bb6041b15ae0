"""Transcribing a run or a corpus, from where an earlier call stopped."""

import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.finished import Finished, finished_folders
from unbraid.workflows.corpus.journal import STATE, is_corpus
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.transcription import files
from unbraid.workflows.transcription.files import Heard, Segment
from unbraid.workflows.transcription.memory import Remembering
from unbraid.workflows.transcription.recogniser import ModelError, Recogniser
from unbraid.workflows.transcription.utterances import LONGEST, Utterance, utterances_of

COLUMNS = ("id", "session_id", "speaker", "start_time", "end_time", "words")

_LOG = logging.getLogger("unbraid")
_TELL_EVERY = 10.0  # Seconds.


@dataclass(frozen=True, repr=False)
class Transcript:
    """What `transcribe` found."""

    turns: pd.DataFrame
    """For each turn: its recording's `id`, `session_id`, `speaker`, `start_time`, `end_time` and `words`."""
    failed: dict[str, str]
    """By id, why a recording has no transcript."""

    def __repr__(self) -> str:
        return f"Transcript({len(self.turns)} turns; {len(self.failed)} recordings failed)"


def transcribe(
    folder: str | os.PathLike[str],
    *,
    model: str | os.PathLike[str] | None = None,
    language: str | None = None,
) -> Transcript:
    """Give each turn its words, and write transcript.json, .txt, .srt and .vtt. Call it again to resume.

    folder: the output folder of one separation, or of `separate_corpus`. Each recording's folder gets the
        four files, and a corpus's gets a transcript.json of all. Without turns, each source is one turn.
    model: a speech recogniser's name on the Hugging Face Hub, or its folder. By default Whisper small.
    language: for a multilingual Whisper, such as "en" or "german". By default it is detected in each
        recording's longest turn.

    It needs the extra `recognition`. In a corpus, a recording that fails raises nothing: it is in `failed`.
    Raises `InputError` if `folder` holds no run, or the model cannot be loaded.
    """
    run = Location.of(folder)
    folders, failed = finished_folders(run)
    recogniser = Recogniser.of(model, language)
    if is_corpus(run):
        with (run / STATE / "transcribing").locked():
            own = OwnFiles(run, run / STATE / "transcribing" / "files.json")
            own.check([files.SEGLST])
            found, causes = transcribe_folders(folders, recogniser)
            own.write(files.SEGLST, files.seglst(list(_joined(found))))
    else:
        found, causes = transcribe_folders(folders, recogniser)
        for cause in causes.values():
            raise InputError(cause)
    rows = [segment | {"id": name} for name, segments in found.items() for segment in segments]
    return Transcript(pd.DataFrame(rows, columns=COLUMNS), failed | causes)


def transcribe_folders(
    folders: Mapping[str, Location], recogniser: Recogniser
) -> tuple[dict[str, list[Segment]], dict[str, str]]:
    """By id: the segments of each recording that is done, and the cause for each that failed."""
    found, failed, progress = {}, {}, _Progress(len(folders))
    for name, folder in folders.items():
        try:
            with folder.locked(wait=len(folders) > 1):
                found[name] = _transcribe(name, Finished.open(folder), recogniser, progress)
        except ModelError:
            raise
        except InputError as error:
            failed[name] = str(error)
        progress.recordings_done += 1
    return found, failed


def _transcribe(name: str, run: Finished, recogniser: Recogniser, progress: "_Progress") -> list[Segment]:
    own, memory, utterances = (
        OwnFiles(run.folder),
        Remembering(recogniser, run.folder),
        utterances_of(run, name),
    )
    own.check(files.NAMES)
    if "rttm" not in run.summary and any(each.seconds > LONGEST for each in utterances):
        _LOG.warning(
            "%s has no turns, so each source is transcribed whole, and words may be made up in its silences. "
            "Separate with --rttm.",
            name,
        )
    turns = []
    try:
        language = _language(utterances, memory)
        about = {files.SEPARATION: run.audio_digest} | ({"language": language} if language else {})
        for number, utterance in enumerate(utterances):
            progress.tell(name, number, len(utterances))
            start, end = utterance.segment["start_time"], utterance.segment["end_time"]
            pieces = [
                (max(p.start, start), min(p.end, end), memory.words(p, language)) for p in utterance.pieces()
            ]
            words = " ".join(words for _, _, words in pieces if words)
            turns.append(Heard(utterance.segment | {"words": words} | about, pieces))
    finally:
        memory.save()
    with own.replacing() as new:
        for file, content in files.contents(turns).items():
            new.write(file, content)
    return [turn.segment for turn in turns]


def _language(utterances: Sequence[Utterance], memory: Remembering) -> str:
    """One for the whole recording: in a turn of a word or two, Whisper often detects the wrong one."""
    longest_first = sorted(utterances, key=lambda each: (-each.seconds, each.segment["start_time"]))
    pieces = (piece for each in longest_first for piece in each.pieces() if piece.samples.any())
    return next(map(memory.language, pieces), "")


def _joined(found: Mapping[str, Sequence[Segment]]) -> Iterator[Segment]:
    """Two arrays in one meeting have one session's id, and a scorer would count their words twice."""
    owners: dict[str, set[str]] = {}
    for name, segments in found.items():
        for segment in segments:
            owners.setdefault(segment["session_id"], set()).add(name)
    for name, segments in found.items():
        for segment in segments:
            yield segment | {"session_id": name} if len(owners[segment["session_id"]]) > 1 else segment


@dataclass
class _Progress:
    recordings: int
    recordings_done: int = 0
    _told_at: float | None = None

    def tell(self, name: str, done: int, turns: int) -> None:
        now = time.monotonic()
        self._told_at = self._told_at or now
        if now > self._told_at + _TELL_EVERY:
            before = f"{self.recordings_done} of {self.recordings} recordings, and " * (self.recordings > 1)
            _LOG.info("Transcribed %s%d of the %d turns of %s.", before, done, turns, name)
            self._told_at = now
