"""What a run left on disk, finished or not. Nothing here writes."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from unbraid.pipeline import InputError, StoreError, Variable
from unbraid.pipeline.errors import EditedStoreError, unknown_name
from unbraid.pipeline.execution import Source
from unbraid.pipeline.planning import INPUT, Layout, Scope
from unbraid.pipeline.storage import METADATA, Group, Location, Record, Store, StoredArray
from unbraid.pipeline.variable import ALIGNED, PERMUTATION
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.result_file import RESULT, STORE, fingerprints_digest, read_result
from unbraid.workflows.separation.output_files import is_intact_output

COPY_OF = "unbraid_copy_of"
"""The parameter in which a stage that was copied from another run keeps its first description."""

State = Literal["done", "unfinished", "pending", "damaged", "dropped"]


@dataclass(frozen=True)
class StoredStage:
    """One entry of a run's plan, and what there is of its results."""

    entry: Record
    state: State
    seconds: float | None = None
    group: Group | None = None
    chunks: tuple[int, int] = (0, 0)
    """How many chunk files there are, and how many there should be."""

    @classmethod
    def read(cls, store: Store, entry: Record) -> "StoredStage":
        """Judge a stage by its record and by counting its files."""
        if not entry.get("kept", True):
            return cls(entry, "dropped", None if entry["name"] == INPUT else entry.get("seconds"))
        group = store.group(entry["name"])
        if group is None:
            return cls(
                entry, "damaged" if (store.location / entry["name"] / METADATA).exists() else "pending"
            )
        if group.record["fingerprint"] != entry["fingerprint"]:
            return cls(entry, "pending")
        there, wanted = map(sum, zip(*(array.count_chunks() for array in group.arrays.values()), strict=True))
        if group.record["state"] != "done":
            return cls(entry, "unfinished", None, group, (there, wanted))
        seconds = None if entry["name"] == INPUT else group.record["seconds"]
        return cls(entry, "done" if there == wanted else "damaged", seconds, group, (there, wanted))

    @property
    def name(self) -> str:
        return str(self.entry["name"])

    @property
    def compile_seconds(self) -> float | None:
        """What compiling or loading its kernels took, besides `seconds`."""
        return self._record.get("compile_seconds")

    @property
    def is_built_in(self) -> bool:
        return str(self.description.get("module", "")).startswith("unbraid.")

    @property
    def stem(self) -> str:
        """The name without the number of its round."""
        return self.name.rstrip("0123456789")

    @property
    def description(self) -> Record:
        """The type, module and parameters of the stage that made the values, here or in an earlier run."""
        return dict(self.entry["parameters"].get(COPY_OF, self.entry))

    @property
    def kind(self) -> str:
        return str(self.description.get("type", ""))

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.description["parameters"])

    @property
    def status(self) -> str:
        """The state, in words."""
        if self.state == "unfinished" or (self.state == "damaged" and self.group):
            return f"{self.state} ({self.chunks[0]} of {self.chunks[1]} chunks)"
        if self.state == "done" and COPY_OF in self.entry["parameters"]:
            return "edited" if self.description["edited"] else "copied"
        return self.state

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {about["name"]: Variable(**about) for about in self._record.get("variables", ())}

    @property
    def sizes(self) -> dict[str, int]:
        return dict(self._record.get("sizes", {}))

    @property
    def _record(self) -> Record:
        """The plan itself describes a stage that was not kept."""
        return self.group.record if self.group else self.entry

    @property
    def nbytes(self) -> int:
        """The size of its variables once they are whole."""
        return sum(
            math.prod(self.sizes[dim] for dim in variable.dims) * np.dtype(variable.dtype).itemsize
            for variable in self.variables.values()
        )

    def finished(self) -> Group:
        """Its group, or an error that says why that cannot be read."""
        if self.state == "dropped":
            raise StoreError(f"Stage {self.name} was not kept. Run again with --keep all (or --keep-stages).")
        if self.state != "done" or self.group is None:
            raise StoreError(f"Stage {self.name} is {self.status}. Run the same command again to finish it.")
        return self.group

    @cached_property
    def layout(self) -> Layout:
        return self.finished().layout()

    def array(self, name: str) -> StoredArray:
        return self.finished().array(self.variables[name])

    def problems(self) -> Iterator[str]:
        """What is wrong with its files, after reading every one. Chunks not yet written are no fault."""
        if self.group is None:
            if self.state == "damaged":
                yield f"{self.name}: its {METADATA} is damaged"
            return
        complete = self.state != "unfinished"
        try:
            for file, _ in self.group.faulty_metadata():
                if complete or file.exists():
                    yield f"{self.name}: {'/'.join(file.url.split('/')[-2:])} is missing or damaged"
            for array in [*self.group.arrays.values(), *self.group.coordinates.values()]:
                there, wanted = array.count_chunks()  # Before reading, as a run may be adding more.
                intact = sum(bool(array.sums(index)) for index in _chunk_indices(array))
                if (bad := (wanted if complete else there) - intact) > 0:
                    name = array.variable.name
                    yield f"{self.name}: {name} has {bad} of {wanted} chunks missing or damaged"
        except EditedStoreError as error:
            yield f"{self.name}: {error}"


@dataclass(frozen=True)
class StoredRun:
    """The input and the stages of one recording's run."""

    location: Location
    """The output folder, or the store if there is none around it."""
    store: Location | None
    stages: tuple[StoredStage, ...]
    result: dict[str, Any] | None

    @classmethod
    def open(cls, path: str | os.PathLike[str] | Location) -> "StoredRun":
        """From an output folder or a store."""
        folder = Location.of(path)
        if not folder.is_folder():
            raise InputError(f"{folder}: no such folder. Give the --out folder of a run.")
        if folder.name == STORE and read_result(parent := Location(folder.url.rpartition("/")[0] or "/")):
            folder = parent
        result = read_result(folder)
        for place in (folder / STORE, folder):
            if (place / METADATA).exists():
                store = Store(place)
                stages = tuple(StoredStage.read(store, entry) for entry in store.plan())
                return cls(folder, place, stages, result if _describes(result, stages) else None)
        if result is None:
            raise InputError(f"{folder} holds no {STORE} or {RESULT}. Give the --out folder of a run.")
        entries = [{"name": name, "parameters": values} for name, values in result["parameters"].items()]
        seconds = {stage["name"]: stage["seconds"] for stage in result["stages"]}
        return cls(
            folder, None, tuple(StoredStage(e, "dropped", seconds.get(e["name"])) for e in entries), result
        )

    def __getitem__(self, name: str) -> StoredStage:
        for stage in self.stages:
            if stage.name == name:
                return stage
        raise unknown_name("stage", name, [stage.name for stage in self.stages])

    @property
    def steps(self) -> tuple[StoredStage, ...]:
        """The stages without the input."""
        return tuple(stage for stage in self.stages if stage.name != INPUT)

    @property
    def seconds(self) -> float:
        """What the finished stages took to compute, in whichever run that was."""
        return sum(stage.seconds or 0.0 for stage in self.steps)

    @property
    def compile_seconds(self) -> float:
        return sum(stage.compile_seconds or 0.0 for stage in self.steps)

    @property
    def is_finished(self) -> bool:
        return all(stage.state in ("done", "dropped") for stage in self.stages)

    @cached_property
    def recording(self) -> dict[str, Any]:
        """`sample_rate`, `channels` and `samples`, as in result.json; empty if no audio is stored."""
        if self.result:
            written = self.result.get("output", {}).get("samples")  # With --sync, the first file's length.
            return dict(self.result["input"]) | ({"samples": written} if written else {})
        first = self.stages[0]
        if "audio" not in first.variables or "sample_rate" not in first._record:
            return {}
        return {
            "sample_rate": first._record["sample_rate"],
            "channels": first.sizes["channel"],
            "samples": first.sizes["sample"],
        }

    @property
    def level_exponent(self) -> int:
        """The stored audio is the recording times 2 to this power."""
        return int(self.stages[0]._record.get("level_exponent", 0))

    @property
    def microphones(self) -> Any:
        """Their positions (channel, xyz) in metres, or None."""
        known = [self.recording, *(stage.parameters for stage in self.stages)]
        return next((np.array(about["microphones"]) for about in known if about.get("microphones")), None)

    def current(self, after: StoredStage) -> dict[str, StoredStage]:
        """The provider of each variable that a stage following `after` would get, oldest first."""
        scope = Scope()
        for stage in self.stages:
            scope.recall(stage.name, stage.entry.get("recall", ()))
            scope.provide(stage.name, stage.variables.values())
            if stage is after:
                break
        return {name: self[output.provider] for name, output in scope.current.items()}

    def permutation_for(self, name: str, after: StoredStage) -> StoredStage | None:
        """The stage whose permutation would align that variable for a stage following `after`."""
        current = self.current(after)
        aligner = current.get(PERMUTATION)
        if not aligner or name not in current:
            return None
        along = set(aligner.variables[PERMUTATION].dims) - {ALIGNED}
        return aligner if along <= set(current[name].variables[name].dims) else None

    def problems(self) -> list[str]:
        """Check every checksum: those of the stages, and those that result.json has of the audio files."""
        found = [problem for stage in self.stages for problem in stage.problems()]
        if self.result is None and read_result(self.location):
            found.append(f"{RESULT} and the audio files are from another run than {STORE}")
        for name, checksum in (self.result or {}).get("checksums", {}).items():
            if not is_intact_output(OwnFiles(self.location), name, checksum):
                found.append(f"{name} is missing, or has changed since it was written")
        return found


def _describes(result: dict[str, Any] | None, stages: tuple[StoredStage, ...]) -> bool:
    """Whether result.json is about these stages: a later run from Python may have used the store alone."""
    if result is None or result["parameters"] != {s.name: s.entry["parameters"] for s in stages[1:]}:
        return False
    if "fingerprints" in result:
        return bool(result["fingerprints"] == fingerprints_digest(stage.entry for stage in stages))
    given = stages[0]
    if given.state != "done":
        return True  # The damage is reported as such.
    samples = Source(given.layout, lambda _: None, lambda: result["input"]["sha256"])
    return bool(samples.fingerprint() == given.entry["fingerprint"])


def _chunk_indices(array: StoredArray) -> Iterator[tuple[slice, ...]]:
    along = (
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(array.shape, array.chunks, strict=True)
    )
    return itertools.product(*along)
