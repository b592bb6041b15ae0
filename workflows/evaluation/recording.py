"""Scoring the output folders of one recording: from their result.json files to rows."""

import contextlib
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unbraid.pipeline import InputError, UnbraidError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation.references import Sources
from unbraid.workflows.evaluation.scores import Scored, score_separations
from unbraid.workflows.evaluation.signals import Cut, Signal
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.resampled import at_rate

_VERSION = 1  # Raise it when a score changes, so that none is resumed.
_FILTERED_CHANNELS = 2
_IN_MEMORY = 50_000_000  # Samples of all signals.
_MOST_MISFIT = 1.0  # Seconds by which a reference's length may differ, as by a room's response.

Summary = Mapping[str, Any]
"""What a result.json holds."""


@dataclass(frozen=True)
class Scoring:
    """The work on one recording."""

    name: str
    outputs: Mapping[str, tuple[Location, Summary]]
    """The folder of each separation of it, by a name of the caller's."""
    sources: Sources
    channel: int | None
    all_channels: bool

    @property
    def needs(self) -> list[Location]:
        """What a worker must be able to read."""
        return [Location(self.sources[0][0]), *(folder for folder, _ in self.outputs.values())]

    def digest(self) -> str:
        """Changes whenever the scores may. It reads no audio."""
        files = [Location(file) for parts in self.sources for file in parts]
        for folder, summary in self.outputs.values():
            files += [folder / source["file"] for source in summary["sources"]]
            files += map(Location, summary["input"]["files"])
        facts = _VERSION, self.sources, list(self.outputs), self.channel, self.all_channels
        text = f"{facts} {[file.stamp() for file in files]}"
        return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:20]

    def run(self) -> Row:
        """Its `rows` and `warnings` for each output, or its `error`."""
        outcome: Row = {"id": self.name, "status": "done", "rows": {}, "warnings": {}}
        try:
            for (channel, _), names in self._by_channel().items():
                self._score(names, channel, outcome)
        except (UnbraidError, OSError) as error:
            return {"id": self.name, "status": "failed", "error": str(error)}
        return outcome

    def _by_channel(self) -> dict[tuple[int | None, str], list[str]]:
        """The outputs that are scored together. If one has a single microphone, so are the others."""
        own = {name: _output_channel(summary) for name, (_, summary) in self.outputs.items()}
        common = next((channel for channel in (self.channel, *own.values()) if channel is not None), None)
        groups: dict[tuple[int | None, str], list[str]] = {}
        for name, (_, summary) in self.outputs.items():
            if self.channel is not None and own[name] not in (None, self.channel):
                raise InputError(
                    f"its outputs stand for channel {own[name]}, not {self.channel}. Leave out the reference "
                    "channel, or separate with it too."
                )
            channel = common if own[name] is None else own[name]
            groups.setdefault((channel, str(_selection(summary))), []).append(name)
        return groups

    def _score(self, names: Sequence[str], channel: int | None, outcome: Row) -> None:
        summary, notes = self.outputs[names[0]][1], list[str]()
        true = [_reference(files, summary, notes) for files in self.sources]
        if channel is None and any(signal.channels == 1 for signal in true):
            channel = 0
        elif channel and self.channel is None and any(signal.channels == 1 for signal in true):
            notes.append(
                f"The outputs stand for channel {channel}, and the references have just one. If that is "
                "another, separate with --reference-channel."
            )
        mixture = _mixture(summary)
        if mixture is None:
            notes.append("The recording itself cannot be read as it was, so there are no gains.")
        found = [
            [Signal.of(str(folder / source["file"]), "") for source in each["sources"]]
            for folder, each in map(self.outputs.__getitem__, names)
        ]
        count = len(true) + sum(map(len, found)) + 1
        is_short = count * true[0].channels * true[0].samples <= _IN_MEMORY

        def ready(signal: Signal) -> Signal:
            return signal.at_channel(channel).loaded() if is_short else signal.at_channel(channel)

        results = score_separations(
            list(map(ready, true)),
            [list(map(ready, estimates)) for estimates in found],
            mixture and ready(mixture),
            estoi=True,
            filtered_channels=None if self.all_channels else _FILTERED_CHANNELS,
        )
        for name, scored in zip(names, results, strict=True):
            files = [source["file"] for source in self.outputs[name][1]["sources"]]
            silent = [f"{files[index]} is silent." for index in scored.silent]
            outcome["warnings"][name] = [*notes, *silent, *scored.warnings]
            rows = _rows(scored, [signal.name for signal in true], files, channel)
            outcome["rows"][name] = [row | {"warnings": " ".join(outcome["warnings"][name])} for row in rows]


def _rows(scored: Scored, references: list[str], files: list[str], channel: int | None) -> list[Row]:
    """One for each reference, then one for each estimate that none has."""
    counts = {"references": len(references), "estimates": len(files), "channel": channel}
    rows = [
        {"reference": reference, "estimate": files[scored.assigned[index]]}
        | {"match": "missed" if scored.missed[index] else "matched"}
        | counts
        | {name: float(values[index]) for name, values in scored.scores.items()}
        for index, reference in enumerate(references)
    ]
    spare = [file for index, file in enumerate(files) if index not in scored.assigned]
    return rows + [{"reference": None, "estimate": file, "match": "surplus"} | counts for file in spare]


def _output_channel(summary: Summary) -> int | None:
    channel: int | None = summary.get("output", {}).get("reference_channel")
    return channel


def _selection(summary: Summary) -> tuple[tuple[int, ...] | None, int | None, int]:
    """The channels, first sample and length of the part that was separated. The release noted no more."""
    given = summary["input"]
    selected = given.get("selected")
    return selected and tuple(selected), given.get("start"), given["samples"]


def _reference(paths: Sequence[str], summary: Summary, notes: list[str]) -> Signal:
    """One that is as long or as wide as the whole recording is cut as that was."""
    files = tuple(AudioFile.probe(Location(path)) for path in paths)
    name, first, given = " + ".join(paths), files[0], summary["input"]
    if len({(file.channels, file.sample_rate) for file in files}) > 1:
        raise InputError(f"{name}: these differ in channels or sample rate, so they cannot be added.")
    if first.sample_rate != given["sample_rate"]:
        raise InputError(
            f"{name} has a sample rate of {first.sample_rate} Hz and the recording of "
            f"{given['sample_rate']} Hz. Resample it."
        )
    selected, start, samples = _selection(summary)
    if not (selected and max(selected) < first.channels):
        selected = tuple(range(first.channels))
    slack = _MOST_MISFIT * first.sample_rate
    if first.samples == samples or (start or 0) + samples > first.samples + slack:
        start = 0  # It has been cut already.
    excess = first.samples - (start or 0) - samples
    if excess < 0 or (excess > 0 and not _is_a_part(summary)):
        difference = (
            f"{name} is {abs(excess)} samples {'longer' if excess > 0 else 'shorter'} than the recording"
        )
        if abs(excess) > slack:
            raise InputError(f"{difference}. Is it the right file? If so, cut them to one length.")
        notes.append(f"{difference}, and was {'cut' if excess > 0 else 'padded with zeros'}.")
    return Signal(name, Cut(files, selected, start or 0, samples, summed=True), first.sample_rate)


def _input_files(summary: Summary) -> tuple[AudioFile, ...]:
    """Empty if they are gone, or came from a command."""
    with contextlib.suppress(InputError, OSError):
        files = [AudioFile.probe(Location(path)) for path in summary["input"]["files"]]
        return tuple(at_rate(file, files[0].sample_rate) for file in files)
    return ()


def _is_a_part(summary: Summary) -> bool:
    """Whether the recording is known to go on after what was separated."""
    _, start, samples = _selection(summary)
    return start is not None and any(file.samples > start + samples for file in _input_files(summary))


def _mixture(summary: Summary) -> Signal | None:
    files, given = _input_files(summary), summary["input"]
    selected, start, samples = _selection(summary)
    channels, length = sum(file.channels for file in files), max((file.samples for file in files), default=0)
    if selected is None or start is None:
        if (channels, length) != (given["channels"], samples):
            return None
        selected, start = tuple(range(channels)), 0
    if max(selected) >= channels or any(file.sample_rate != given["sample_rate"] for file in files):
        return None
    return Signal(given["files"][0], Cut(files, selected, start, samples), given["sample_rate"])
