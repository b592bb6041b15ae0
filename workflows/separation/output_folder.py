"""The folder of one separated recording: source_N.wav and the like, stages.zarr and, last, result.json.

An earlier run's audio and result.json stay until their replacements are whole.
"""

import contextlib
import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from unbraid.pipeline.execution import Checkpoints
from unbraid.pipeline.planning import digest
from unbraid.pipeline.storage import Location, Record, Store
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import BACKGROUND, IMAGES, REFERENCE_CHANNEL
from unbraid.workflows.io import turns
from unbraid.workflows.io.audio.output_format import OutputFormat
from unbraid.workflows.io.audio.recording import BLOCK
from unbraid.workflows.io.guides import SILENCE, is_stated_by, rttm_text
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.result_file import RESULT, STORE, fingerprints_digest, read_result, write_result
from unbraid.workflows.separation.job import Job, saved_as_audio
from unbraid.workflows.separation.outcome import Outcome, at_input_level, per_source_variables, recording_id
from unbraid.workflows.separation.output_files import (
    SPEAKERS,
    check_replaceable,
    is_intact_output,
    remove_partial_files,
    remove_stale_outputs,
)
from unbraid.workflows.separation.track_files import TrackFile, track_files, write_tracks

RESULT_VERSION = 1

_FLOAT_WAV = OutputFormat()


def separate_into(
    folder: Location,
    job: Job,
    output: OutputFormat = _FLOAT_WAV,
    *,
    request: str | None = None,
    name: str | None = None,
) -> dict[str, Any] | None:
    """Run or resume `job` and write its files. Returns what result.json holds, or None if it stops early."""
    return run_into(folder, job, output, request=request, name=name)[1]


def run_into(
    folder: Location,
    job: Job,
    output: OutputFormat = _FLOAT_WAV,
    *,
    request: str | None = None,
    name: str | None = None,
) -> tuple[Outcome, dict[str, Any] | None]:
    """As `separate_into`, with the outcome too.

    A corpus passes `request`, by which it knows the result again. It waits for a folder that is in use,
    since a cluster finishes the running tasks of a driver that was killed. `name` is the recording's id.
    """
    started, own, name = time.perf_counter(), OwnFiles(folder), recording_id(job.recording, name)
    _check(own, job, output)
    Store(folder / STORE).check_usable([stage.name for stage in job.stages])
    _ = job.scan  # Bad audio is refused before anything is touched.
    with folder.locked(wait=bool(request)):
        _check(own, job, output)
        remove_partial_files(folder)
        earlier = read_result(folder) or {}
        asked = functools.partial(_asked, job, output, name)

        def is_written(entries: Mapping[str, Record], warnings: Sequence[str]) -> bool:
            found = earlier.get("fingerprints"), earlier.get("output", {}).get("digest")
            return found == (fingerprints_digest(entries.values()), asked(warnings)) and all(
                is_intact_output(own, *listed) for listed in earlier["checksums"].items()
            )

        outcome = job.run(is_written)
        if not outcome.is_finished:
            return outcome, None
        home = outcome.runner.home if isinstance(outcome.runner.home, Checkpoints) else None
        summary = earlier if home and home.has_spared else _write(own, job, outcome, output, name)
        remove_partial_files(folder)  # Those of a worker that died, and whose task another took over.
        summary["id"] = job.guide.recording if job.guide else name
        summary["output"]["digest"] = asked(outcome.early_warnings)
        summary |= {"fingerprints": fingerprints_digest(home.entries.values())} if home else {}
        summary |= {"request": request} if request else {}
        summary["stages"] = [
            {"name": each.stage, "status": each.status, "seconds": round(each.seconds, 4)}
            for each in outcome.result.stages
        ]
        summary["seconds"] = round(time.perf_counter() - started, 4)
        outcome.result.check_unchanged(IMAGES.name)  # An object store has no lock to keep other runs out.
        write_result(folder, summary)
        if home and (saved := saved_as_audio(outcome.plan)):
            home.drop(saved)
    return outcome, summary


def as_written(output: OutputFormat, job: Job) -> OutputFormat:
    """For checks and sizes: beams and tracks have one channel, whatever the options say."""
    is_mono = job.gives(REFERENCE_CHANNEL) or job.recipe.gives_tracks
    return replace(output, reference_channel=0) if is_mono else output


def _asked(job: Job, output: OutputFormat, name: str, warnings: Sequence[str]) -> str:
    """A digest of all but the stages that decides the files and result.json.

    warnings: those known before the method runs. One whose cause is gone must not be given again.
    """
    recording, recipe = job.recording, job.recipe
    given = [str(file.location) for file in recording.files], recording.start, recording.selected
    how = (
        recipe.name,
        recipe.rttm,
        recipe.sync,
        recipe.positions_in(recording),
        job.guide and job.guide.listed,
        *recipe.later_options,
        *(repr(track) for track in _tracks(job, output)),
        *([job.guide.recording] if job.guide else ()),
        *warnings,
    )
    return digest([given, how, output.name, output.reference_channel, name])


def _check(own: OwnFiles, job: Job, output: OutputFormat) -> None:
    as_written(output, job).check(job.recording)
    needed = _audio_names(output, int(job.largest.sources or 0), noise=job.gives(BACKGROUND))
    if job.recipe.gives_tracks:
        needed = [track.path for track in _tracks(job, output)]
    needed += [SPEAKERS] * _writes_rttm(own.folder, job)
    needed += turns.paths_of(job.guide) if job.recipe.is_meeting else []
    check_replaceable(own, job.recording, needed)


def _tracks(job: Job, output: OutputFormat) -> list[TrackFile]:
    """The files of the tracks, if the outputs are such."""
    return track_files(job.recording, output, sync=job.recipe.sync) if job.recipe.gives_tracks else []


def _writes_rttm(folder: Location, job: Job) -> bool:
    """A speakers.rttm that was given back as the guide stays as it is, corrected or not."""
    is_guide = job.guide and is_stated_by(folder / SPEAKERS, job.guide)
    return job.recipe.rttm and not is_guide


def _audio_names(output: OutputFormat, sources: int, *, noise: bool) -> list[str]:
    stems = [f"source_{number}" for number in range(1, sources + 1)] + ["noise"] * noise
    return [stem + output.suffix for stem in stems]


def _write(own: OwnFiles, job: Job, outcome: Outcome, output: OutputFormat, name: str) -> dict[str, Any]:
    """Write all files but result.json, and return most of that."""
    result, order, recording = outcome.result, outcome.order, outcome.recording
    noise = result.array(BACKGROUND.name) if outcome.has(BACKGROUND) else None
    files = [own.folder / file for file in _audio_names(output, len(order), noise=noise is not None)]
    reference = output.reference_channel
    summary = _summary(outcome, files[: len(order)])
    summary["warnings"] = outcome.warnings(reference)
    if outcome.beam_channel is not None:  # Beams have that one channel already.
        reference, output = outcome.beam_channel, replace(output, reference_channel=None)
    if job.recipe.is_meeting:  # Only now are the names of a blind run's turns known.
        check_replaceable(own, recording, turns.paths_of(outcome.turns(name)))
    signals = result.array(IMAGES.name), noise
    write = functools.partial(_write_images, *signals, order, own, [file.name for file in files])
    scale = recording.sample_rate, outcome.scan.exponent
    write = functools.partial(write, *scale, output)
    if tracks := _tracks(job, output):
        write = functools.partial(write_tracks, signals[0], tracks, own, *scale)
        for source, track in zip(summary["sources"], tracks, strict=True):
            source |= {"file": track.path, "speaker": track.name, "format": track.output.name}
    gain, checksums = outcome.executor.call(write)
    if noise is not None:
        summary["noise"] = files[-1].name
    if job.recipe.rttm:
        found = outcome.turns(name)
        if _writes_rttm(own.folder, job):  # Joined with others, an empty file would lose its recording.
            own.write(SPEAKERS, rttm_text(found.recording, found.turns or [SILENCE]).encode())
        checksums[SPEAKERS] = own.checksum(SPEAKERS) or ""
        summary["rttm"] = SPEAKERS
    if job.recipe.is_meeting:
        checksums |= _write_turns(own, outcome, name, files[: len(order)], output, summary)
    remove_stale_outputs(own, recording, checksums)
    summary |= {"quality": outcome.assessment.sdr, "silent": outcome.is_silent}
    if outcome.diarization:
        summary["diarization_error"] = outcome.diarization.error
    if outcome.count:
        summary["count"] = outcome.count.summary()
    summary["preparation"] = outcome.prepared.summary
    summary["output"] = {"format": output.name, "reference_channel": reference, "gain": gain}
    summary["output"]["samples"] = outcome.prepared.samples
    if gain < 1:
        summary["warnings"].append(
            f"{recording.name}: all outputs were turned down by {-20 * np.log10(gain):.1f} dB, since "
            f"{output.name} would have clipped them."
        )
    return summary | {"checksums": checksums}


def _write_turns(
    own: OwnFiles,
    outcome: Outcome,
    name: str,
    tracks: list[Location],
    output: OutputFormat,
    summary: dict[str, Any],
) -> dict[str, str]:
    """Cut the turns from the talkers' files, and add them to `summary`. Returns their checksums."""
    found, bits = outcome.turns(name), 16 if output.name.endswith("16") else 24
    cut = functools.partial(
        turns.write_turns,
        own,
        found,
        tracks,
        outcome.recording.sample_rate,
        bits=bits,
        fields=[facts.of_turns(found) for facts in outcome.about_talkers],
    )
    written = outcome.executor.call(cut)
    summary["turns"] = written.summary
    summary["warnings"] += written.warnings
    summary |= {"guide": {"digest": outcome.guide.listed}} if outcome.guide else {}
    for source, speaker in zip(summary["sources"], found.speakers, strict=True):
        source["speaker"] = speaker
    return written.checksums


def _write_images(
    images: Array,
    noise: Array | None,
    order: Sequence[int],
    own: OwnFiles,
    names: Sequence[str],
    rate: int,
    exponent: int,
    output: OutputFormat,
) -> tuple[float, dict[str, str]]:
    """Returns the gain that kept the files from clipping, and their checksums.

    One gain serves all, so that their levels still compare. The result.json of the earlier audio goes just
    before the new files take their names.
    """
    channels, samples = output.channels(images.shape[1]), images.shape[2]

    def blocks() -> Iterator[Array]:
        step = getattr(images, "chunks", [4 * BLOCK])[-1]
        for start in range(0, samples, step):
            part = output.kept, slice(start, start + step)
            block = images[slice(None), *part]
            yield at_input_level(block if noise is None else np.vstack([block, noise[part][None]]), exponent)

    order = order if noise is None else [*order, images.shape[0]]
    gain = 1.0 if output.is_float else output.gain(max(float(max(b.max(), -b.min())) for b in blocks()))
    with own.replacing(outdated=[own.folder / RESULT]) as new, contextlib.ExitStack() as stack:
        writers = [stack.enter_context(output.writer(new.file(n), rate, channels, samples)) for n in names]
        for block in blocks():
            for append, index in zip(writers, order, strict=True):
                append(output.encode(block[index], gain))
    return gain, {name: new.checksums[name] for name in names}


def _summary(outcome: Outcome, files: Sequence[Location]) -> dict[str, Any]:
    recording, result = outcome.recording, outcome.result
    found = {name: np.asarray(result.array(name)[(slice(None),)]) for name in per_source_variables(result)}
    return {
        "unbraid_version": version("unbraid"),
        "format_version": RESULT_VERSION,
        "input": {
            "files": [str(file.location) for file in recording.files],
            "sha256": outcome.scan.digest,
            "sample_rate": recording.sample_rate,
            "channels": recording.channels,
            "samples": recording.samples,
            "selected": list(recording.selected),
            "start": recording.start,
            "microphones": outcome.recipe.positions_in(recording),
        },
        "method": outcome.recipe.name,
        "parameters": {stage.name: stage.parameters for stage in outcome.plan.wiring.stages},
        "sources": [
            {"file": file.name, "index": index}
            | {name: values[index].item() for name, values in found.items()}
            | {
                key: value
                for facts in outcome.about_talkers
                for key, value in facts.of_talker(number).items()
            }
            for number, (file, index) in enumerate(zip(files, outcome.order, strict=True))
        ],
    }
