"""The turns of all the meetings in a corpus, as Lhotse cuts and as a Kaldi data folder."""

import functools
import gzip
import itertools
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus import turn_labels
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.corpus.kaldi_audio import wav_path, write_kaldi_audio
from unbraid.workflows.io.guides.rttm import as_field
from unbraid.workflows.io.own_files import NewFiles
from unbraid.workflows.io.turns import LISTING, read_turns
from unbraid.workflows.io.turns.labels import is_counted, is_ours
from unbraid.workflows.io.turns.listing import FIELDS

CUTS, KALDI_TURNS = "cuts.jsonl.gz", "kaldi_turns"
KALDI_FILES = tuple(
    f"{KALDI_TURNS}/{name}"
    for name in ("wav.scp", "segments", "utt2spk", "spk2utt", "utt2dur", "reco2dur", "text")
)


@dataclass(frozen=True, slots=True)
class _Utterance:
    id: str
    folder: str
    """The id that the corpus has for its recording."""
    session: str
    speaker: str
    start: float
    samples: int
    sample_rate: int
    file: Location
    wav: Location
    text: str
    labels: Mapping[str, Any]
    """See `Turn.labels`."""
    findings: Mapping[str, Any]
    """The other fields of its line in turns.json."""
    is_recognised: bool
    """Whether the speaker was named by their voice."""

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    @property
    def kaldi_speaker(self) -> str:
        return as_field(self.speaker).replace("!", "%21")


@dataclass
class TurnExports:
    """Collects the turns row by row."""

    folder: Location
    _utterances: list[_Utterance] = field(default_factory=list)

    @property
    def has_any(self) -> bool:
        """Whether a recording had turns."""
        return bool(self._utterances)

    def add(self, row: Row) -> None:
        """Take the turns of a recording, if it has any."""
        if LISTING not in row.get("written", {}).get("files", ()):
            return
        folder, rate = self.folder / row["id"], row["written"]["sample_rate"]
        if (segments := read_turns(folder)) is None:
            logging.getLogger("unbraid").warning("%s is missing or damaged.", folder / LISTING)
            return
        try:
            write_kaldi_audio(folder, segments)
        except InputError as error:
            logging.getLogger("unbraid").warning("%s Kaldi will lack the turns of %s.", error, row["id"])
        labels_before = {name: label for label, name in (row["written"].get("names") or {}).items()}
        for each in segments:
            start, files = each["start_time"], (folder / each["audio_path"], folder / wav_path(each))
            samples = round(each["end_time"] * rate) - round(start * rate)
            who = each["id"], row["id"], each["session_id"], each["speaker"]
            before = labels_before.get(each["speaker"])
            labels = turn_labels.look_up(
                self._labels, row["id"], each | {"speaker": before or each["speaker"]}
            )
            findings = {key: value for key, value in each.items() if key not in FIELDS}
            self._utterances.append(
                _Utterance(*who, start, samples, rate, *files, each["words"], labels, findings, bool(before))
            )

    def write_cuts(self, new: NewFiles) -> None:
        """A cut for each turn."""
        _write_cuts(new.file(CUTS), self._distinct)

    def write_kaldi(self, new: NewFiles) -> None:
        """The tables of a data folder."""
        _write_kaldi(new, self._distinct)

    @functools.cached_property
    def _labels(self) -> turn_labels.Labels:
        return turn_labels.read_labels(self.folder)

    @functools.cached_property
    def _distinct(self) -> list[_Utterance]:
        return list(_with_distinct_ids(_with_distinct_speakers(self._utterances)))


def lhotse_recording(key: str, file: Location, channels: int, samples: int, rate: int) -> dict[str, Any]:
    """A line of a recordings manifest."""
    numbers = list(range(channels))
    return {
        "id": key,
        "sources": [{"type": "file" if file.is_local else "url", "channels": numbers, "source": file.url}],
        "sampling_rate": rate,
        "num_samples": samples,
        "duration": samples / rate,
        "channel_ids": numbers,
    }


def _with_distinct_speakers(utterances: list[_Utterance]) -> list[_Utterance]:
    """One meeting's source_1 or SPEAKER_00 is not another's, so its session goes in front."""
    sessions = defaultdict[str, set[str]](set)
    for each in utterances:
        sessions[each.speaker].add(each.session)
    local = {
        name for name, own in sessions.items() if is_ours(name) or (len(own) > 1 and is_counted(name))
    } - {each.speaker for each in utterances if each.is_recognised}
    return [replace(u, speaker=f"{u.session}-{u.speaker}") if u.speaker in local else u for u in utterances]


def _with_distinct_ids(utterances: list[_Utterance]) -> Iterator[_Utterance]:
    """Two arrays in one meeting have the same turns, and a guide may number each meeting's from 1."""
    listed = Counter(utterance.id for utterance in utterances)
    taken = {name for name, count in listed.items() if count == 1}
    for utterance in utterances:
        if listed[utterance.id] > 1:
            stem = f"{utterance.id}-{utterance.folder}"
            names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
            utterance = replace(utterance, id=next(name for name in names if name not in taken))
            taken.add(utterance.id)
        yield utterance


def _write_cuts(file: Location, utterances: list[_Utterance]) -> None:
    with file.writing() as packed, gzip.GzipFile("", "wb", 1, packed, mtime=0) as lines:
        for each in utterances:
            span = {"id": each.id, "start": 0.0, "duration": each.seconds, "channel": 0}
            supervision = span | {"recording_id": each.id, "speaker": each.speaker}
            supervision |= {"text": each.text} if each.text else {}
            supervision |= {key: each.labels[key] for key in ("language", "gender") if key in each.labels}
            place = {"session_id": each.session, "session_start": each.start}
            supervision["custom"] = {**each.findings, **place, **each.labels.get("custom", {})}
            recording = lhotse_recording(each.id, each.file, 1, each.samples, each.sample_rate)
            cut = span | {"supervisions": [supervision], "recording": recording, "type": "MonoCut"}
            cut |= {"custom": each.labels["cut_custom"]} if "cut_custom" in each.labels else {}
            lines.write(json.dumps(cut).encode() + b"\n")


def _write_kaldi(new: NewFiles, utterances: list[_Utterance]) -> None:
    keyed = _kaldi_keys(utterances)
    by_speaker = itertools.groupby(keyed, lambda pair: pair[1].kaldi_speaker)
    durations = [(key, f"{each.seconds:.7f}") for key, each in keyed]
    tables: dict[str, Iterable[tuple[str, str]]] = {
        "wav.scp": ((key, each.wav.url) for key, each in keyed),
        "segments": ((key, f"{key} 0 {seconds}") for key, seconds in durations),
        "utt2spk": ((key, each.kaldi_speaker) for key, each in keyed),
        "spk2utt": ((speaker, " ".join(key for key, _ in own)) for speaker, own in by_speaker),
        "utt2dur": durations,
        "reco2dur": durations,
    }
    if any(each.text for each in utterances):
        tables["text"] = ((key, " ".join(each.text.split())) for key, each in keyed)
    for name, table in tables.items():
        new.write(f"{KALDI_TURNS}/{name}", _encoded("".join(f"{key} {value}\n" for key, value in table)))


def _kaldi_keys(utterances: list[_Utterance]) -> list[tuple[str, _Utterance]]:
    """Kaldi needs keys that sort, by bytes, as their speakers do. The guide's ids stay if they are such.

    Otherwise the speaker goes in front. "!" sorts before all else, so it serves where "-" does not.
    """
    for joint in ("", "-", "!"):
        keyed = [(_kaldi_key(utterance, joint), utterance) for utterance in utterances]
        keyed.sort(key=lambda pair: _encoded(pair[0]))
        speakers = [_encoded(each.kaldi_speaker) for _, each in keyed]
        if speakers == sorted(speakers) and len(dict(keyed)) == len(keyed):
            break
    return keyed


def _kaldi_key(utterance: _Utterance, joint: str) -> str:
    prefix, key = utterance.kaldi_speaker + joint, as_field(utterance.id)
    if joint == "!":
        return prefix + key
    key = key.replace("%25", "%")  # An id from a file's name is encoded already.
    return key if not joint or key.startswith(prefix) else prefix + key


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
