"""A meeting's directions, through the command."""

import json

import numpy as np
import pytest
import soundfile
from conversations import converse

from unbraid.workflows import separate

TURNS = [(0, 1.2, 3.0, 20), (1, 2.5, 5.0, 250), (0, 5.2, 7.8, 140)]  # The first talker takes another seat.
RING = [[0.1 * np.cos(angle), 0.1 * np.sin(angle), 0] for angle in np.arange(6) * np.pi / 3]


@pytest.fixture(scope="module")
def audio():
    return converse(TURNS, 8, channels=6)[0].audio.values


@pytest.fixture
def run(cli, tmp_path):
    def run(audio, *options, microphones=RING):
        soundfile.write(tmp_path / "mix.wav", audio.T, 8000, "FLOAT")
        (tmp_path / "ring.json").write_text(json.dumps(microphones))
        (tmp_path / "guide.csv").write_text(
            "speaker,start,end\n" + "".join(f"{k},{a},{b}\n" for k, a, b, _ in TURNS)
        )
        how = () if "--sources" in options else ("--guide", tmp_path / "guide.csv")
        given = tmp_path / "mix.wav", "--microphones", tmp_path / "ring.json", "--workers", 1, *how, *options
        result = cli("separate", *given, "--out", tmp_path / "out")
        assert result.exit_code == 0, result.stderr
        return (json.loads((tmp_path / "out" / name).read_text()) for name in ("result.json", "turns.json"))

    return run


def test_each_turn_has_its_own_also_in_a_part_and_without_a_dead_channel(run, audio):
    result, turns = run(audio * np.float32([[1], [0], [1], [1], [1], [1]]), "--start", 1, "--keep", "models")
    assert result["preparation"]["channels_used"] == [0, 2, 3, 4, 5]
    assert [turn["azimuth_deg"] for turn in turns] == pytest.approx([20, 250, 140], abs=3)
    assert [source["azimuth_deg"] for source in result["sources"]] == pytest.approx([140, 250], abs=3)
    assert "mirror_azimuth_deg" not in turns[0]


def test_a_method_without_masked_signals_gives_them_too(run, audio):
    _, turns = run(audio[::2], "--method", "gss", microphones=RING[::2])
    assert [turn["azimuth_deg"] for turn in turns] == pytest.approx([20, 250, 140], abs=3)


def test_blind_and_in_python(audio):
    found = separate(audio[:, :40_000], 2, sample_rate=8000, method="meeting", microphones=RING)
    assert sorted(found["azimuth_deg"].values) == pytest.approx([20, 250], abs=3)


def test_two_channels_give_both_mirror_images_on_the_arrays_own_axes(run, audio):
    _, turns = run(audio, "--channels", "1,4")  # Their line runs at 60 degrees.
    assert [turns[0]["azimuth_deg"], turns[0]["mirror_azimuth_deg"]] == pytest.approx([100, 20], abs=4)


def test_scattered_microphones_give_none_and_say_so(run, audio):
    result, turns = run(audio, microphones=(20 * np.array(RING)).tolist())
    assert "azimuth_deg" not in turns[0]
    assert any("directions are not given" in warning for warning in result["warnings"])
