"""From the turns that a guide's files list to its recordings, each with every turn once."""

import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace

from unbraid.pipeline.storage import Location
from unbraid.workflows.io.guides.guide import Guide
from unbraid.workflows.io.guides.matching import Names
from unbraid.workflows.io.guides.recording_guide import SHORTEST, in_time, some
from unbraid.workflows.io.guides.turn import Listed, Turn


@dataclass
class _Account:
    """What one file says of one recording. Cuts of different audio under one id give an account each."""

    recording: str
    file: str
    turns: list[Turn] = field(default_factory=list)
    audio: set[str] = field(default_factory=set)
    cuts: dict[str, None] = field(default_factory=dict)

    @property
    def file_stem(self) -> str:
        name = unicodedata.normalize("NFC", self.file.removesuffix(".gz"))
        return name.rpartition(".")[0] or name


def gather(name: str, folder: Location, files: Mapping[str, Iterable[Listed]]) -> Guide:
    """The guide of these `files`, by name. Paths in them may be relative to `folder`.

    Where they give different turns for one id, as pyannote's `waveform`, each is a recording of its own.
    """
    by_id, alone_in = defaultdict[str, list[_Account]](list), set()
    for file, listed in files.items():
        accounts = _accounts(file, listed)
        alone_in |= {file} if len(accounts) == 1 else set()
        for account in accounts:
            by_id[account.recording].append(account)

    ids, audio, guide_files = (defaultdict[str, set[str]](set) for _ in range(3))
    turns = defaultdict[str, dict[Turn, None]](dict)
    for recording, accounts in by_id.items():
        is_one = _are_of_one_recording(accounts)
        # A file that is named after the id has the better claim to it.
        is_claimed = any(_is_named_after_it(account, alone_in) for account in accounts)
        for account in accounts:
            own_name = account.file_stem if account.file in alone_in else None
            key = recording if is_one else _distinct_id(account, own_name, by_id, audio)
            turns[key].update(dict.fromkeys(account.turns))
            audio[key] |= account.audio
            is_by_file = key == own_name != recording  # That is no exact match, and is said.
            for alias in {*[key] * (not is_by_file), *account.cuts, *[recording] * (not is_claimed)} - {""}:
                ids[alias].add(key)
            if own_name:
                guide_files[own_name].add(key)
    recordings = {key: tuple(sorted(own, key=in_time)) for key, own in turns.items() if own}
    known = some([repr(key[:80]) if key else "turns without a recording" for key in recordings])
    return Guide(name, recordings, Names.of(folder, ids, audio, guide_files), known)


def _accounts(file: str, listed: Iterable[Listed]) -> list[_Account]:
    accounts: dict[tuple[str, tuple[str, ...]], _Account] = {}
    for each in listed:
        key = each.recording, each.files if each.cut else ()
        account = accounts.get(key) or accounts.setdefault(key, _Account(each.recording, file))
        if each.turn:
            account.turns.append(replace(each.turn, cuts=frozenset([each.cut])) if each.cut else each.turn)
        account.audio.update(each.files)
        account.cuts |= {each.cut: None} if each.cut else {}
    for account in accounts.values():
        account.turns = _rejoined(account.turns) if account.cuts else account.turns
    return list(accounts.values())


def _rejoined(turns: list[Turn]) -> list[Turn]:
    """Every cut that a turn reaches into lists it, perhaps trimmed to the cut, and with its own rounding."""
    whole: list[Turn] = []
    latest: dict[tuple[str | None, str], int] = {}
    for turn in sorted(turns, key=in_time):
        position = latest.get((turn.id, turn.speaker)) if turn.id else None
        if position is not None and turn.start <= whole[position].end + SHORTEST:
            same = whole[position]
            whole[position] = replace(same, end=max(same.end, turn.end), cuts=same.cuts | turn.cuts)
        else:
            latest[turn.id, turn.speaker] = len(whole)
            whole.append(turn)
    return whole


def _are_of_one_recording(accounts: list[_Account]) -> bool:
    """They agree, or they are a file for each speaker, such as m1_Ann.rttm and m1_Bob.rttm."""
    first = set(accounts[0].turns)
    if all(set(each.turns) == first for each in accounts[1:]):
        return True
    speakers = [name for each in accounts for name in {turn.speaker for turn in each.turns}]
    are_named_so = all(each.recording in each.file and not each.cuts for each in accounts)
    return are_named_so and len(speakers) == len(set(speakers))


def _is_named_after_it(account: _Account, alone_in: set[str]) -> bool:
    return account.file in alone_in and account.file_stem == account.recording


def _distinct_id(account: _Account, own_name: str | None, ids: Container[str], taken: Container[str]) -> str:
    name = own_name or next(iter(account.cuts), None)
    is_free = name and name not in taken and (name == account.recording or name not in ids)
    return name if name and is_free else f"{account.recording} in {name or account.file}"
