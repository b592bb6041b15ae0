"""tracks/NAME.wav: a file for each close microphone, which can take the place of its input in an editor."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio.broadcast import Labels, sample_type
from unbraid.workflows.io.audio.output_format import OutputFormat
from unbraid.workflows.io.audio.recording import BLOCK, Recording
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.result_file import RESULT
from unbraid.workflows.io.track_names import track_names
from unbraid.workflows.separation.outcome import at_input_level

FOLDER = "tracks"
_OVERSHOOT = 1.25
"""Of full scale. Without its bleed, a track that touched full scale may pass it by a little."""


@dataclass(frozen=True)
class TrackFile:
    """How one track is saved."""

    name: str
    output: OutputFormat
    labels: Labels

    @property
    def path(self) -> str:
        """Within the recording's folder."""
        return f"{FOLDER}/{self.name}{self.output.suffix}"


def track_files(recording: Recording, output: OutputFormat, *, sync: bool) -> list[TrackFile]:
    """One for each channel in use. With `sync`, all have the time of the first file in use."""
    origins = [(Labels.read(file), output.like(sample_type(file))) for file in recording.files]
    origins = [
        each for each, file in zip(origins, recording.files, strict=True) for _ in range(file.channels)
    ]
    files = []
    for name, channel in zip(track_names(recording), recording.selected, strict=True):
        timed, own = origins[channel] if origins else (Labels(), output.like(None))
        timed = origins[min(recording.selected)][0] if sync and origins else timed
        start = None if timed.time_reference is None else timed.time_reference + recording.start
        files.append(TrackFile(name, own, Labels(start, timed.recorded, {0: name})))
    return files


def write_tracks(
    images: Array, files: Sequence[TrackFile], own: OwnFiles, rate: int, exponent: int
) -> tuple[float, dict[str, str]]:
    """Returns the gain that kept the files from clipping, and their checksums.

    A track must keep its level, so a slight overshoot is clipped instead.
    """
    samples = images.shape[2]

    def blocks() -> Iterator[Array]:
        step = getattr(images, "chunks", [4 * BLOCK])[-1]
        for start in range(0, samples, step):
            yield at_input_level(images[slice(None), slice(None), slice(start, start + step)], exponent)

    gain, limited = 1.0, [n for n, file in enumerate(files) if not file.output.is_float]
    if limited and (peak := max(float(np.abs(block[limited]).max()) for block in blocks())) > _OVERSHOOT:
        gain = min(file.output.gain(peak) for file in files)
    with own.replacing(outdated=[own.folder / RESULT]) as new, contextlib.ExitStack() as stack:
        writers = [
            stack.enter_context(
                file.output.writer(new.file(file.path), rate, 1, samples, file.labels.chunks())
            )
            for file in files
        ]
        for block in blocks():
            for append, file, track in zip(writers, files, block, strict=True):
                append(file.output.encode(track if gain == 1 else track * np.float32(gain), 1.0))
    return gain, {file.path: new.checksums[file.path] for file in files}
