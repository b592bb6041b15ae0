"""How a run is put into words, for the terminal, the notebook and the page alike."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from unbraid.workflows.inspection.meeting import Meeting
from unbraid.workflows.inspection.stored import StoredRun, StoredStage
from unbraid.workflows.separation.verdict import Verdict

_UNSURE_SHOWN = 3


def size(count: float) -> str:
    """Bytes."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 0.9995:
        return f"{1000 * seconds:.0f} ms"
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def compiling(what: StoredRun | StoredStage) -> str:
    """The time that compiling kernels or loading their machine code took, if any."""
    return duration(what.compile_seconds) if (what.compile_seconds or 0) >= 0.0005 else ""


def clock(seconds: float) -> str:
    """As 2:05.3, or 1:02:05.3."""
    minutes, tenths = divmod(round(10 * seconds), 600)
    hours = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else minutes
    return f"{hours}:{tenths / 10:04.1f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def parameters(stage: StoredStage) -> dict[str, str]:
    """Each value as `--set` takes it."""
    return {name: _cut(_value(value)) for name, value in stage.parameters.items()}


def shapes(stage: StoredStage) -> dict[str, str]:
    """Each variable's dimensions and type."""
    return {
        name: f"({', '.join(f'{dim}: {stage.sizes[dim]}' for dim in variable.dims)}) {variable.dtype}"
        for name, variable in stage.variables.items()
    }


def facts(run: StoredRun) -> list[str]:
    """The recording and the method, in a few words each."""
    about = run.recording
    found = [f"method {run.result['method']}"] if run.result else []
    if about:
        seconds, rate = about["samples"] / about["sample_rate"], about["sample_rate"] / 1000
        found += [duration(seconds), f"{counted(about['channels'], 'channel')} at {rate:g} kHz"]
    return found


def outcome(run: StoredRun) -> str:
    """How far the run got."""
    if damaged := [stage.name for stage in run.stages if stage.state == "damaged"]:
        return f"Damaged: {', '.join(damaged)}. Run the same command again to recompute what is lost."
    if not run.is_finished:
        done = sum(stage.state == "done" for stage in run.steps)
        return (
            f"Unfinished: {done} of {len(run.steps)} stages are done. Run again, without --until, to finish."
        )
    took = f"Finished: {counted(len(run.steps), 'stage')} in {duration(run.seconds)}"
    took += f" and {compiling(run)} of compiling" if compiling(run) else ""
    if run.store is None:
        return f"{took}. They were not kept; `--keep all` keeps them."
    return f"{took}, {size(sum(stage.nbytes for stage in run.stages if stage.group))} stored."


def table(run: StoredRun) -> Iterator[str]:
    """The lines that `unbraid inspect` prints."""
    yield ": ".join(filter(None, [str(run.location), ", ".join(facts(run))]))
    yield outcome(run)
    yield from _estimates(run)
    name, kind = (max(len(getattr(stage, key)) for stage in run.stages) + 3 for key in ("name", "kind"))
    row = f"{{:<{max(name, 8)}}}{{:<{max(kind, 6)}}}{{:>9}}{{:>10}}   {{}}".format
    yield ""
    yield row("Stage", "Type", "Time", "Size", "State")
    for stage in run.stages:
        yield row(
            stage.name,
            stage.kind,
            duration(stage.seconds),
            size(stage.nbytes) * bool(stage.group),
            stage.status,
        )
        if compiling(stage):
            yield f"    and {compiling(stage)} to compile or load kernels"
        if stage.parameters:
            yield "    " + " ".join(f"{key}={value}" for key, value in parameters(stage).items())
        for variable, shape in shapes(stage).items():
            yield f"    -> {variable} {shape}"


def without_file(warnings: Iterable[str]) -> list[str]:
    """For a place that names the recording already: each warning without the path at its start."""
    shortened = (re.sub(r"^(?:\w+:/)?/.*?\.\w{1,5}(?: and \d+ more)?: ", "", each) for each in warnings)
    return [each[:1].upper() + each[1:] for each in shortened]


def _estimates(run: StoredRun) -> Iterator[str]:
    """How good the result seems to be, and in a blind meeting how sure each talker and turn is."""
    verdict = Verdict.of_result(run.result)
    if verdict.quality is not None:
        yield f"Quality, estimated without references: {verdict.quality:.1f} dB SDR."
    if verdict.diarization_error is not None:
        yield f"Diarization error, estimated without references: {verdict.diarization_error:.0%}."
    meeting = Meeting.of(run)
    for source, confidence in enumerate(meeting.confidences if meeting else ()):
        if meeting and confidence is not None:
            turns = meeting.of_speaker(source)
            unsure = sorted((turn for turn in turns if turn.is_unsure), key=lambda turn: turn.confidence or 0)
            worst = ", ".join(
                f"{clock(turn.start)} ({turn.confidence:.0%})" for turn in unsure[:_UNSURE_SHOWN]
            )
            line = f"  {meeting.speakers[source]}: confidence {confidence:.0%}, {counted(len(turns), 'turn')}"
            yield (
                line
                + f", {len(unsure)} unsure: at {worst}{', ...' * (len(unsure) > _UNSURE_SHOWN)}"
                * bool(unsure)
            )
    if run.result and verdict.is_doubtful:
        yield from (
            f"Warning: {each}" for each in without_file(run.result.get("warnings", [])) or [f"{verdict}."]
        )


def _cut(text: str) -> str:
    """A guide is a parameter of thousands of turns."""
    return text if len(text) <= 1000 else f"{text[:60]}..."


def _value(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "none" if value is None else value
    return json.dumps(value, separators=(",", ":"))
