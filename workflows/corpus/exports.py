"""The files that list a corpus's results: results.jsonl, and manifests of the separated audio."""

import gzip
import json
import logging
import re
from collections.abc import Collection
from urllib.parse import quote

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import STATE, ended_runs, is_corpus, latest_rows, public
from unbraid.workflows.corpus.turn_exports import (
    CUTS,
    KALDI_FILES,
    KALDI_TURNS,
    TurnExports,
    lhotse_recording,
)
from unbraid.workflows.io.own_files import NewFiles, OwnFiles

RESULTS, KALDI, LHOTSE = "results.jsonl", "wav.scp", "recordings.jsonl.gz"
EXPORTS = (RESULTS, KALDI, LHOTSE, CUTS, KALDI_TURNS)

_RECORDS = f"{STATE}/written"
# How the second release marked its cuts and its Kaldi folder.
_GZIP_MARK, _KALDI_MARK = b"unbraid-cuts.jsonl", f"{KALDI_TURNS}/.written-by-unbraid"


def check_replaceable(folder: Location, *, turns: bool = False) -> None:
    """Refuse a folder in which someone else's file has the name of an export. `turns`: there will be some."""
    if folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file. Choose a folder for the output.")
    if turns and (folder / KALDI_TURNS).exists() and not (folder / KALDI_TURNS).is_folder():
        raise InputError(
            f"{folder / KALDI_TURNS} is a file, and the turns need a folder of that name. Move it."
        )
    names = [RESULTS, KALDI, LHOTSE, *[CUTS, *KALDI_FILES] * turns]
    earlier = _of_an_earlier_release(folder)
    own_exports(folder).check(name for name in names if name not in earlier)


def own_exports(folder: Location, shard: tuple[int, int] = (1, 1)) -> OwnFiles:
    """The files at the top of a corpus's folder that are unbraid's, as that shard writes them."""
    return OwnFiles(folder, folder / _RECORDS / "{}-of-{}.json".format(*shard))


def export_folders(folder: Location) -> list[Location]:
    """Where writing the exports may leave partial files."""
    return [folder, folder / KALDI_TURNS, folder / _RECORDS]


def write_exports(folder: Location, shard: tuple[int, int] = (1, 1)) -> None:
    """Bring them up to date with the journals of all shards."""
    own = own_exports(folder, shard)
    if earlier := _of_an_earlier_release(folder):
        own.adopt_earlier(earlier)
        own.remove([_KALDI_MARK])
    while True:
        ended = ended_runs(folder)
        _write(own)
        # A shard that ended meanwhile may have written a fuller list, which this one then replaced.
        if ended_runs(folder) == ended:
            return


def _write(own: OwnFiles) -> None:
    turns = TurnExports(own.folder)
    with own.replacing() as new:
        _write_lists(new, turns)
    if not turns.has_any:
        own.remove([CUTS, *KALDI_FILES])
        return
    if _are_free(own, [CUTS]):
        with own.replacing() as new:
            turns.write_cuts(new)
    if _are_free(own, KALDI_FILES):
        with own.replacing() as new:
            turns.write_kaldi(new)
        own.remove(set(KALDI_FILES) - set(new.checksums))


def _write_lists(new: NewFiles, turns: TurnExports) -> None:
    kaldi, folder = [], new.folder
    with (
        new.file(RESULTS).writing() as results,
        new.file(LHOTSE).writing() as packed,
        gzip.GzipFile("", "wb", 1, packed, mtime=0) as lhotse,  # No time stamp: equal runs, equal bytes.
    ):
        for row in latest_rows(folder):
            if row["status"] == "pending":
                continue
            results.write(json.dumps(public(row)).encode() + b"\n")
            turns.add(row)
            for name in row["files"]:
                key, file = _key(row["id"], name), folder / row["id"] / name
                kaldi.append(f"{key} {file}\n".encode(errors="surrogateescape"))
                shape = (row["written"][size] for size in ("channels", "samples", "sample_rate"))
                lhotse.write(json.dumps(lhotse_recording(key, file, *shape)).encode() + b"\n")
    new.write(KALDI, b"".join(sorted(kaldi)))  # By bytes, as Kaldi requires.


def _are_free(own: OwnFiles, names: Collection[str]) -> bool:
    for name in (foreign := own.foreign(names)):
        logging.getLogger("unbraid").warning(
            "%s is not what unbraid wrote, and is left as it is. Move it, and run again.", own.folder / name
        )
    return not foreign


def _of_an_earlier_release(folder: Location) -> list[str]:
    """The exports of a corpus that the first two releases wrote, which kept no checksums of them."""
    if not is_corpus(folder) or any(name.endswith(".json") for name in (folder / _RECORDS).children()):
        return []
    names = [RESULTS, KALDI, LHOTSE]
    names += [*KALDI_FILES, _KALDI_MARK] * (folder / _KALDI_MARK).exists()
    if (folder / CUTS).exists() and not (folder / CUTS).is_folder():
        with (folder / CUTS).open() as stream:
            names += [CUTS] * (_GZIP_MARK in stream.read(64))
    return [name for name in names if (folder / name).exists() and not (folder / name).is_folder()]


def _key(recording: str, file: str) -> str:
    """Kaldi's keys end at the first space."""
    stem = file.rpartition("/")[2].rpartition(".")[0]
    return re.sub(r"[\s%]", lambda match: quote(match[0]), f"{recording}-{stem}")
