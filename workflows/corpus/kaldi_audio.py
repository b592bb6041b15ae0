"""A copy of each turn that Kaldi can read. It takes only WAV files of 16 bits."""

from pathlib import PurePosixPath

import numpy as np

from unbraid.pipeline.storage import Location
from unbraid.workflows.io.audio.output_format import OutputFormat
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.recording import BLOCK
from unbraid.workflows.io.own_files import OPEN_AT_ONCE, OwnFiles
from unbraid.workflows.io.turns import WAV_FOLDER
from unbraid.workflows.io.turns.listing import Segment

_WAV = OutputFormat("wav16")


def wav_path(segment: Segment) -> str:
    """Of a turn's copy, within its recording's folder."""
    return f"{WAV_FOLDER}/{PurePosixPath(segment['audio_path']).stem}.wav"


def write_kaldi_audio(folder: Location, segments: list[Segment]) -> None:
    """Make the copies that a recording's folder lacks, and delete those of turns that it no longer has."""
    wanted = {wav_path(segment): folder / segment["audio_path"] for segment in segments}
    if wanted.keys() == {f"{WAV_FOLDER}/{name}" for name in (folder / WAV_FOLDER).children()}:
        return
    with folder.locked(wait=True):
        own = OwnFiles(folder)
        (folder / WAV_FOLDER).remove_partial_files()
        own.remove(name for name in own.names() if name.startswith(f"{WAV_FOLDER}/") and name not in wanted)
        missing = [name for name in wanted if not (folder / name).exists()]
        for first in range(0, len(missing), OPEN_AT_ONCE):
            with own.replacing() as new:
                for name in missing[first : first + OPEN_AT_ONCE]:
                    _copy(AudioFile.probe(wanted[name]), new.file(name))


def _copy(turn: AudioFile, target: Location) -> None:
    with _WAV.writer(target, turn.sample_rate, turn.channels, turn.samples) as append:
        for block in turn.blocks(BLOCK, 0, turn.samples):
            append(_WAV.encode(np.clip(block, -1, 1 - 2.0**-15), 1.0))
