"""Keeps a run's results in a store, and finds out what an earlier run has left to do."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from unbraid.pipeline.execution.executor import Executor
from unbraid.pipeline.execution.homes import Home, Phase, Spare, Work
from unbraid.pipeline.execution.meter import Tally
from unbraid.pipeline.execution.source import Source
from unbraid.pipeline.execution.task import Done
from unbraid.pipeline.planning import INPUT, Index, Layout, Plan, defaults_of, fingerprints, index_of
from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.protocol import StageProtocol, Window
from unbraid.pipeline.storage import Group, Location, Record, Store
from unbraid.pipeline.storage.chunks import Sums
from unbraid.pipeline.storage.group import describe_layout
from unbraid.pipeline.storage.migration import former_plan, migrate
from unbraid.pipeline.variable import Array


@dataclass(kw_only=True)
class Checkpoints(Home):
    """A record that says "done" is not enough: every chunk is verified before it is reused."""

    store: Store
    executor: Executor
    shared: Sequence[Location] = ()
    """Other stores, whose finished stages are borrowed where they are the same."""
    has_spared: bool = False
    entries: dict[str, Record] = field(default_factory=dict)
    _spare: Spare | None = None
    _sums: dict[str, dict[str, Sums]] = field(default_factory=dict)
    _layouts: dict[str, Layout] = field(default_factory=dict)

    @contextlib.contextmanager
    def open(self, plan: Plan, phase: Phase) -> Iterator[None]:
        self._layouts, self._spare, final = plan.layouts, phase.spare, phase.final
        defaults_of(plan.wiring.stages, {})  # Parameters that cannot be stored are refused untouched.
        with self.store.locked(list(plan.layouts)) as root:
            defaults = defaults_of(plan.wiring.stages, root.get("defaults", {}))
            earlier = {(entry["name"], entry["fingerprint"]): entry for entry in root.get("plan", ())}
            self.entries = self._entries(plan, fingerprints(plan.wiring, self._fingerprint, defaults))
            streamed = [INPUT] * plan.budget.streams_input + [s.name for s in plan.steps if s.streamed]
            streamed = [name for name in streamed if name not in self.groups]
            listed = [
                _times_in(earlier.get((name, entry["fingerprint"]), {}))
                | entry
                | (self._not_kept(name) if name in streamed else {})
                for name, entry in self.entries.items()
            ]
            new: Record = {"plan": listed, "defaults": defaults}
            former = former_plan(self.store, root)
            if not final:
                new |= {"former_plan": former} if former else {}
                if all((entry["name"], entry["fingerprint"]) in earlier for entry in listed):
                    new["plan"] = root["plan"]  # It still tells of the whole run.
                else:
                    later = (stage for stage in phase.expected if stage.name not in self.entries)
                    listed += [_entry(stage) | {"fingerprint": None} for stage in later]
            self.store = self.store.claim(new)
            migrate(self.store, former, plan.wiring, self.entries)
            for name in self.store.location.children() if final else ():
                group = None if name in self.groups else self.store.group(name)
                if group and (name in streamed or not self._is_wanted(group, name)):
                    self.store.discard(name)
            yield

    def prepare_input(self, plan: Plan) -> Callable[[], Done] | None:
        if plan.budget.streams_input:
            self.arrays[INPUT] = dict(self.source.arrays or {})
            return None
        if INPUT in self.groups:
            return None
        group = self._own(INPUT)
        if group and group.record["state"] == "done":
            group.write_labels(self.source.layout)
            sums = self.executor.call(functools.partial(_verify, group, {}))
            if sums is not None:
                self._hold(INPUT, group, sums)
                self._seal(INPUT, Tally())
                return None
        elif self._borrow(INPUT):
            return None
        # A source checks at its end that it has not changed, so whole chunks alone prove nothing.
        group = self.store.begin(self.entries[INPUT], self.source.layout, self.source.chunks)
        group.write_labels(self.source.layout)
        self._hold(INPUT, group, {})
        return functools.partial(_store_input, self.source, _Writer(self.store, group))

    def prepare(self, steps: list[Step]) -> dict[str, Work]:
        found = {step: group for step in steps if (group := self._own(step.name))}
        for step, group in found.items():
            group.write_labels(step.made)
        pieces = [(step, span) for step, group in found.items() for span in _spans(step, group)]
        checks = (functools.partial(_verify, found[s], {s.stage.split or "": span}) for s, span in pieces)
        intact: dict[Step, dict[int, dict[str, Sums]]] = {step: {} for step in steps}
        for (step, span), sums in zip(pieces, self.executor.map(checks), strict=True):
            if sums is not None:
                intact[step][span.start] = sums
        spared = set(self._spare(self.entries) if self._spare else ())
        is_whole = {step: len(intact[step]) == len(_spans(step, group)) for step, group in found.items()}
        if any(step.sources & spared and not is_whole.get(step) for step in steps if step.name not in spared):
            spared = set()
        self.has_spared = bool(spared)
        return {
            step.name: Work(0, [])
            if step.name in spared
            else self._prepare(step, found.get(step), intact[step])
            for step in steps
        }

    def take(self, step: Step | None, span: slice, done: Done) -> None:
        _gather(self._sums[step.name if step else INPUT], done.sums)
        if step is None:
            self._seal(INPUT, Tally())

    def finish(self, step: Step, tally: Tally) -> None:
        self._seal(step.name, tally)

    def close(self, plan: Plan, tallies: Mapping[str, Tally]) -> None:
        worked = [
            step.name for step in plan.steps if step.streamed and tallies.get(step.name, Tally()).worked
        ]
        if worked:
            self.store.update_plan({name: _times({}, tallies[name]) for name in worked})

    def drop(self, names: Collection[str]) -> None:
        """Delete finished stages whose results the caller has saved elsewhere."""
        changes = {name: self._not_kept(name) for name in names}
        for name in set(names) & self.groups.keys():
            changes[name] |= _times(self.groups.pop(name).record, Tally())
        self.store.update_plan(changes)
        for name in names:
            self.store.discard(name)

    @functools.cached_property
    def _fingerprint(self) -> str:
        return self.source.fingerprint()

    def _entries(self, plan: Plan, found: Mapping[str, str]) -> dict[str, Record]:
        entries = {INPUT: {"name": INPUT, "parameters": {}}} | {s.name: _entry(s) for s in plan.wiring.stages}
        return {name: entry | {"fingerprint": found[name]} for name, entry in entries.items()}

    def _not_kept(self, name: str) -> Record:
        return describe_layout(self._layouts[name]) | {"kept": False}

    def _is_wanted(self, group: Group, name: str) -> bool:
        return bool(group.record["fingerprint"] == self.entries.get(name, {}).get("fingerprint"))

    def _own(self, name: str) -> Group | None:
        group = self.store.group(name)
        if not group or not self._is_wanted(group, name):
            return None
        group.remove_partial_files()
        return group

    def _borrow(self, name: str) -> bool:
        """A borrowed stage is verified only as it is read, since most are not."""
        for location in self.shared:
            other = Store(location).group(name)
            if other and other.record["state"] == "done" and self._is_wanted(other, name):
                self._hold(name, self.store.borrow(self.entries[name], other), {})
                return True
        return False

    def _prepare(self, step: Step, group: Group | None, intact: Mapping[int, dict[str, Sums]]) -> Work:
        if not group and self._borrow(step.name):
            return Work(len(_spans(step, self.groups[step.name])), [])
        spans = _spans(step, group) if group else []
        missing = [span for span in spans if span.start not in intact]
        # The state that a stage carries from piece to piece is not stored, so it must start again.
        if not group or (missing and (step.stage.carries or spans[0].stop > step.longest_piece)):
            group = self.store.begin(self.entries[step.name], step.made, step.chunks)
            group.write_labels(step.made)
            spans = missing = step.spans(step.piece)
            intact = {}
        elif missing:
            group = self.store.update(group, state="running", checksums={})
        self._hold(step.name, group, *intact.values())
        if not missing:
            self._seal(step.name, Tally())
        return Work(len(spans), missing, _Writer(self.store, group, may_repeat=bool(self.executor.client)))

    def _hold(self, name: str, group: Group, *sums: Mapping[str, Sums]) -> None:
        self.groups[name], self.arrays[name], self._sums[name] = group, group.arrays, {}
        for each in sums:
            _gather(self._sums[name], each)

    def _seal(self, name: str, tally: Tally) -> None:
        """The checksums in the record tell a chunk that was written by zarr, and so is whole, from ours."""
        group, sums = self.groups[name], self._sums.pop(name)
        if group.record["state"] != "done" or not group.record.get("checksums"):
            checksums = {key: "".join(map(sums[key].get, a.keys())) for key, a in group.arrays.items()}  # type: ignore[arg-type]
            times = _times(group.record, tally)
            self.groups[name] = self.store.update(group, state="done", checksums=checksums, **times)


@dataclass(frozen=True)
class _Writer:
    store: Store
    group: Group
    may_repeat: bool = False

    def write(self, pieces: Mapping[str, tuple[Index, Array]]) -> dict[str, Sums]:
        return self.store.write(self.group, pieces)

    def finished(self, indices: Mapping[str, Index]) -> dict[str, Sums] | None:
        return _sums(self.group, indices) if self.may_repeat else None


@dataclass(frozen=True)
class _Filling:
    """One variable of the input, as `Source.fill` wants it."""

    writer: _Writer
    name: str
    sums: dict[str, Sums]

    def __setitem__(self, index: Index, values: Array) -> None:
        _gather(self.sums, self.writer.write({self.name: (index, values)}))


def _store_input(source: Source, writer: _Writer) -> Done:
    sums: dict[str, Sums] = {}
    source.fill({name: _Filling(writer, name, sums) for name in writer.group.arrays})
    return Done(sums=sums)


def _entry(stage: StageProtocol) -> Record:
    what = {"type": type(stage).__name__, "module": type(stage).__module__, "version": stage.version}
    return what | {"name": stage.name, "parameters": stage.parameters, "recall": stage.recall}


def _spans(step: Step, group: Group) -> list[slice]:
    """A resumed stage keeps the pieces that it began with, whatever the workers and memory are now."""
    return step.spans(int(group.record["chunks"][step.stage.split]) if step.stage.split else 1)


def _verify(group: Group, window: Window) -> dict[str, Sums] | None:
    return _sums(group, {variable.name: index_of(variable, window) for variable in group.variables})


def _sums(group: Group, indices: Mapping[str, Index]) -> dict[str, Sums] | None:
    """The checksums of a piece, or None unless it is whole and undamaged."""
    sums = {name: array.sums(indices[name]) for name, array in group.arrays.items()}
    return {name: each for name, each in sums.items() if each} if all(sums.values()) else None


def _gather(sums: dict[str, Sums], more: Mapping[str, Sums]) -> None:
    for name, each in more.items():
        sums.setdefault(name, {}).update(each)


def _times_in(entry: Record) -> Record:
    """A stage that is not kept has no group, so the plan remembers what it took."""
    return {key: entry[key] for key in ("seconds", "compile_seconds") if key in entry}


def _times(record: Record, tally: Tally) -> Record:
    seconds = record.get("seconds", 0.0) + tally.seconds - tally.compile_seconds
    compiling = record.get("compile_seconds", 0.0) + tally.compile_seconds
    return {"seconds": round(seconds, 4)} | ({"compile_seconds": round(compiling, 4)} if compiling else {})
