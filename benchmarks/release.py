"""An earlier release, as a peer: taken from the repository's history, and run in a process of its own."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

FIRST, SECOND = "54b3177", "c407bd8"


def release_prefix(commit: str = FIRST) -> list[str]:
    """Put before a command, this makes `unbraid` that release. Its compiled kernels are kept."""
    folder = Path(tempfile.gettempdir()) / f"unbraid-{commit}"
    if not folder.exists():
        command = ["git", "archive", commit, "pipeline", "stages", "workflows"]
        archive = subprocess.run(command, cwd=Path(__file__).parent.parent, check=True, capture_output=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(folder / "unbraid", filter="data")
    return ["env", f"PYTHONPATH={folder}"]


def release_python(commit: str = FIRST) -> list[str]:
    return [*release_prefix(commit), sys.executable]
