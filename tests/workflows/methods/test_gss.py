"""Guided source separation as published."""

import json

import numpy as np
import pytest
import soundfile
from conversations import converse, guide_of, si_sdr

from unbraid.pipeline import Pipeline
from unbraid.stages import MarkTurns
from unbraid.stages.filtering.kernels.beamforming import close_beam, turn_beam
from unbraid.workflows import get_method, open_run

TURNS = [(0, 0.3, 2.5, 20), (1, 1.8, 4.2, 140), (0, 4.0, 5.5, 20)]


def run(recording, guide, **options):
    """There are no echoes to remove."""
    stages = [MarkTurns(sources=3, guide=guide), *get_method("gss", 3).remove("dereverb")]
    return Pipeline(stages).run(recording, **options).load("images")["images"].values[:, 0]


@pytest.fixture(scope="module")
def talk():
    return converse(TURNS, 6)


def test_a_beam_follows_its_equations():
    random = np.random.default_rng(0)
    spectrum, masks = random.standard_normal((3, 4, 90, 2)) @ [1, 1j], random.random((3, 90))
    found = turn_beam(np.complex64(spectrum), np.float32(masks), 2, 1e-8)
    for x, mask, output in zip(spectrum, masks, found, strict=True):
        target, rest = ((x * each) @ x.conj().T for each in (mask, 1 - mask))
        ratio = np.linalg.solve(rest, target)
        w = ratio[:, 2] / np.trace(ratio)
        w *= np.sqrt((w.conj() @ rest @ rest @ w).real / 4) / (w.conj() @ rest @ w).real
        np.testing.assert_allclose(output, w.conj() @ x, atol=1e-5)


def test_a_close_microphone_passes_as_it_is_where_the_mask_says_nothing():
    spectrum = np.complex64(np.random.default_rng(0).standard_normal((3, 4, 90, 2)) @ [1, 1j])
    spectrum *= np.float32([[1e-3], [1], [0], [1e3]])
    for mask in (0.5, 1):
        np.testing.assert_allclose(
            close_beam(spectrum, np.full((3, 90), mask), 1, 1e-8), spectrum[:, 1], atol=1e-4
        )


def test_overlaps_are_separated_and_all_else_is_zero(talk):
    recording, truth = talk
    images, within = run(recording, guide_of(TURNS), workers=1), np.zeros((3, truth.shape[1]), bool)
    for talker, start, end, _ in TURNS:
        within[talker, round(start * 8000) : round(end * 8000)] = True
    np.testing.assert_array_equal(images != 0, within)
    overlap = slice(round(1.8 * 8000), round(2.5 * 8000))
    for talker in range(2):
        before = si_sdr(truth[talker, overlap], recording["audio"].values[0, overlap])
        assert si_sdr(truth[talker, overlap], images[talker, overlap]) > before + 6


def test_one_band_or_many_give_the_same_samples(talk, monkeypatch):
    whole = run(talk[0], guide_of(TURNS), workers=1)
    for name in ("_SMALL_TASK", "_LARGE_TASK"):
        monkeypatch.setattr(f"unbraid.pipeline.planning.plan.{name}", 1)
    reports = []
    np.testing.assert_array_equal(run(talk[0], guide_of(TURNS), workers=2, progress=reports.append), whole)
    assert {"masks", "beams"} <= {report.stage for report in reports if report.pieces > 50}


@pytest.mark.parametrize(
    "spoil",
    [lambda x: 0 * x, lambda x: 1e-12 * x, lambda x: x[[0, 0, 0]], lambda x: x[:, :90]],
    ids=["silent", "faint", "equal channels", "shorter than a frame"],
)
def test_outputs_are_finite(talk, spoil):
    audio = spoil(talk[0]["audio"].values[:, 4000:12000]).astype(np.float32)
    spoiled = talk[0].drop_vars("audio").assign(audio=(("channel", "sample"), audio))
    guide = (0, 0.0, 0.5), (0, 0.52, 1.0), (1, 0.005, 0.006)
    assert np.isfinite(run(spoiled, guide[:: 2 if audio.shape[1] < 100 else 1], workers=1)).all()


def test_the_command_writes_turns_and_keeps_no_spectra_among_models(talk, tmp_path, cli):
    soundfile.write(audio := tmp_path / "talk.wav", talk[0]["audio"].values.T, 8000, "FLOAT")
    lines = [f"SPEAKER talk 1 {a} {b - a:.1f} <NA> <NA> {'AB'[k]} <NA> <NA>\n" for k, a, b, _ in TURNS]
    (guide := tmp_path / "talk.rttm").write_text("".join(lines))
    command = "separate", audio, "--method", "gss", "--keep", "models", "--out", (out := tmp_path / "out")
    refused = cli(*command, "--sources", 2)
    assert refused.exit_code == 2 and "--guide" in refused.stderr

    for statuses in ({"computed"}, {"reused"}):
        assert cli(*command, "--guide", guide).exit_code == 0
        listed = json.loads((out / "result.json").read_text())["stages"]
        assert {each["status"] for each in listed if each["name"] in ("masks", "beams")} == statuses
    assert [turn["speaker"] for turn in json.loads((out / "turns.json").read_text())] == ["A", "B", "A"]
    assert not {"stft", "masks", "beams"} & {folder.name for folder in (out / "stages.zarr").iterdir()}
    assert open_run(out).verify() == []

    before = soundfile.read(out / "source_1.wav")[0]
    assert cli(*command, "--guide", guide, "--set", "beams.loading=0.01").exit_code == 0
    assert not np.array_equal(soundfile.read(out / "source_1.wav")[0], before)
