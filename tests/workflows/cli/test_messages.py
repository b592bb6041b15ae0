"""What the command says is true of this run, and its advice can be followed."""

import json
import re
import warnings

import numpy as np
import pytest
import soundfile

from unbraid.workflows import separate
from unbraid.workflows.separation.diarization import Diarization

QUICK = "--sources", 2, "--method", "binwise", "--workers", 1


@pytest.fixture
def run(cli, tmp_path):
    return lambda *arguments: cli("separate", *arguments, "--out", tmp_path / "out")


def save(folder, **channels):
    for name, samples in channels.items():
        soundfile.write(folder / f"{name}.wav", samples, 8000, "FLOAT")
    return [folder / f"{name}.wav" for name in channels]


@pytest.mark.parametrize("options", [(), ("--sync",), ("--sources", "auto")])
def test_files_are_named_and_progress_only_advances(run, mixture, tmp_path, options):
    left, right = mixture.audio
    log = run(*save(tmp_path, left=left, right=right[:-1], dead=0 * left), *QUICK, *options).stderr
    assert "channel 2 (dead.wav) is silent" in log and "expect little" not in log
    positions, totals = zip(*re.findall(r"^\[(\d+)/(\S+)\] \w+: (?:computed|reused)", log, re.M), strict=True)
    assert (np.diff(np.int64(positions)) > 0).all()
    assert set(totals) == {"?", positions[-1]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_turns_in_place_of_audio_are_not_to_be_converted(run, mixture_file, tmp_path, encoding):
    (tmp_path / "a.rttm").write_text("SPEAKER a 1 0.5 1.0 <NA> <NA> Ann <NA> <NA>\n", encoding)
    said = run(mixture_file, tmp_path / "a.rttm", *QUICK).stderr
    assert "--guide" in said and "WAV" not in said


def test_a_warning_goes_with_its_cause(run, mixture_file, tmp_path):
    (guide := tmp_path / "guide.csv").write_text("speaker,start,end\nAnn,0,1.5\nBob,1,3\n")
    options = mixture_file, "--guide", guide, "--keep", "models", "--workers", 1
    assert "not 3" in run(*options, "--sources", 3).stderr
    assert "--sources" not in (log := run(*options).stderr) and "not 3" not in log
    assert "not 3" not in str(json.loads((tmp_path / "out/result.json").read_text())["warnings"])


@pytest.mark.parametrize(("cause", "advised"), [(0, []), (1, ["2"]), (2, [])])
def test_a_meetings_advice_starts_from_the_talkers_heard(cause, advised):
    three_of_sixteen = Diarization(np.eye(16, 3), np.arange(3), 0.5 * np.eye(4)[cause])
    (warning,) = three_of_sixteen.warnings(counted=False, channels=4)
    assert re.findall(r"--sources (\d+)", warning) == advised


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["refined", "meeting", "tracks", "live", "wpe"])
def test_loud_floats_beside_digital_silence_overflow_nowhere(mixture, method):
    audio = mixture.audio * np.float32(1.6e7 / np.abs(mixture.audio).max())
    audio[:, 8000:12000] = 0
    options = {"method": method, "noise": method == "refined", "workers": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        images = separate(audio, None if method == "wpe" else 2, sample_rate=8000, **options).images
    assert np.isfinite(images).all()
