"""The tables and pages that `evaluate` and `compare` write into a folder, and which of them are unbraid's."""

import itertools
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import STATE
from unbraid.workflows.io.own_files import OPEN_AT_ONCE, OwnFiles

_RECORD = f"{STATE}/results/written.json"


@dataclass(frozen=True)
class OwnResults:
    """They have a record of their own, as a separation may be writing the folder's at the same time."""

    files: OwnFiles
    earlier: list[str]
    """Those from a release that kept no checksums of them, until they are on record."""

    @classmethod
    def claim(cls, folder: Location, names: Collection[str], state: str) -> Self:
        """Refuse if writing these files would destroy someone's work.

        state: the path in `folder` that the releases made before they wrote any of them.
        """
        files, earlier = OwnFiles(folder, folder / _RECORD), []
        if (folder / state).exists() and not (folder / _RECORD).exists():
            earlier = [name for name in files.foreign(names) if not (folder / name).is_folder()]
        files.check(sorted(set(names) - set(earlier)))
        return cls(files, earlier)

    def write(self, contents: Iterable[tuple[str, bytes]]) -> None:
        """Replace files, each given by its name and its content."""
        if self.earlier:
            self.files.adopt_earlier(self.earlier)
            self.earlier.clear()
        left = iter(contents)
        while batch := dict(itertools.islice(left, OPEN_AT_ONCE)):
            with self.files.replacing() as new:
                for name, content in batch.items():
                    new.write(name, content)
