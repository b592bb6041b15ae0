"""The people whom the user knows: a file or a folder of speech for each."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from unbraid.pipeline import InputError, Stage
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.stages.diarization import Voice, describe_speech
from unbraid.workflows.io.audio.extensions import EXTENSIONS
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.recording import BLOCK
from unbraid.workflows.io.guides.turn import parse_name
from unbraid.workflows.io.turns.labels import is_ours

_MOST_SECONDS = 180
_ENOUGH_SECONDS = 10


@dataclass(frozen=True)
class KnownPeople:
    """By name, their voices."""

    voices: dict[str, Voice] = field(default_factory=dict)
    digest: str = ""
    """Of the names and the speech."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, folder: Location, stage: Stage) -> Self:
        """From Ann.wav, and from all the audio below Bob/."""
        voices, warnings, digest = {}, [], hashlib.sha256()
        for name, files in _files_by_name(folder).items():
            speech, where = list(_speech(files)), files[0] if len(files) == 1 else folder / name
            if not (voice := describe_speech(stage, speech)):
                raise InputError(
                    f"{where} has too little speech in its first {_MOST_SECONDS} s to know a voice by. "
                    f"Give {_ENOUGH_SECONDS} s or more of that person alone."
                )
            if voice.seconds < _ENOUGH_SECONDS:
                warnings.append(
                    f"{where} is only {voice.seconds:.1f} s long, so this person may not be recognised. "
                    f"Give {_ENOUGH_SECONDS} s or more."
                )
            voices[name] = voice
            for samples, rate in speech:
                digest.update(f"{name!r} {rate}".encode() + samples.tobytes())
        return cls(voices, digest.hexdigest(), tuple(warnings))


def _files_by_name(folder: Location) -> dict[str, list[Location]]:
    if not folder.exists():
        raise InputError(
            f"{folder} does not exist. --voices takes a folder with Ann.wav, or Ann/, for each person."
        )
    found = defaultdict(list)
    for path, file in _audio_files(folder):
        first, slash, _ = path.partition("/")
        try:
            name = parse_name(first if slash else first.rpartition(".")[0], "person's name")
        except InputError as error:
            raise InputError(f"{file}: {error} Rename it.") from error
        if is_ours(name):
            raise InputError(f"{file}: {name} is what an unknown talker is called. Name it after the person.")
        found[name].append(file)
    if not found:
        raise InputError(
            f"{folder} holds no audio. --voices takes Ann.wav, or a folder Ann/, for each person."
        )
    return dict(sorted(found.items()))


def _audio_files(folder: Location) -> Iterator[tuple[str, Location]]:
    """Each with its path within `folder`. A person's folder may be a link."""
    if not folder.is_folder():
        yield folder.name, folder
    for child in folder.children() if folder.is_folder() else ():
        inner = folder / child
        for path in [f"{child}/{name}" for name in inner.files()] if inner.is_folder() else [child]:
            if "/." not in f"/{path}" and path.rpartition(".")[2].lower() in EXTENSIONS:
                yield path, folder / path


def _speech(files: Sequence[Location]) -> Iterator[tuple[Array, int]]:
    """The first minutes of them all, each file at its loudest channel."""
    left = float(_MOST_SECONDS)
    for location in files:
        if left < 1:
            return
        file = AudioFile.probe(location)
        if stop := min(round(left * file.sample_rate), file.samples):
            yield loudest_channel(file, [slice(0, stop)]), file.sample_rate
            left -= stop / file.sample_rate


def loudest_channel(file: AudioFile, spans: Sequence[slice]) -> Array:
    """Its samples in `spans`, one after another."""

    def blocks() -> Iterator[Array]:
        return (block for span in spans for block in file.blocks(BLOCK, span.start, span.stop))

    channel = 0
    if file.channels > 1:
        channel = int(np.argmax(sum(np.square(block, dtype=float).sum(axis=1) for block in blocks())))
    return np.concatenate([np.empty(0, np.float32), *(block[channel].copy() for block in blocks())])
