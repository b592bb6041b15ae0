"""`--sources auto`, through Python, the command, a corpus and the report."""

import json
import re

import numpy as np
import pytest
import soundfile
import xarray as xr

from unbraid.pipeline import InputError
from unbraid.workflows import open_run, separate, separate_corpus
from unbraid.workflows.methods.counting import COUNTING
from unbraid.workflows.separation.counting import Count

QUICK = "--sources", "auto", "--method", "binwise", "--workers", 1


@pytest.fixture(scope="module")
def talkers(repository):
    """`talkers(n)`: the mixture (channel, sample) of the example's first n voices, at 16 kHz."""
    images = [soundfile.read(repository / f"examples/image_{number}.flac")[0].T for number in (1, 2, 3)]
    return lambda count: sum(images[:count])


@pytest.fixture
def run(cli, repository, tmp_path):
    def separate_example(*flags):
        return cli("separate", repository / "examples/mix.flac", "--out", tmp_path / "out", *flags)

    return separate_example


def summary(folder):
    return json.loads((folder / "result.json").read_text())


@pytest.mark.parametrize(("count", "gain"), [(1, 1), (2, 1e-12), (3, 1e4)])
def test_the_count_is_right_and_the_result_is_that_of_the_number(talkers, count, gain):
    audio, options = gain * talkers(count), {"sample_rate": 16000, "method": "binwise"}
    counted = separate(audio, "auto", **options)
    assert (counted.attrs["count"]["sources"], counted.attrs["count"]["doubt"]) == (count, None)
    assert counted.images.equals(separate(audio, count, **options).images)


@pytest.mark.filterwarnings("ignore:.*digital silence")
@pytest.mark.parametrize("level", [0, 0.1])
def test_without_a_direction_the_count_is_called_a_guess(level):
    audio = level * np.random.default_rng(0).standard_normal((2, 16000))
    with pytest.warns(UserWarning, match="count of 1 is a guess"):
        assert separate(audio, "auto", sample_rate=8000, method="binwise").sizes["source"] == 1


def counted(audio, rate=16000):
    data = xr.Dataset({"audio": (("channel", "sample"), audio.astype("f4"))}, attrs={"sample_rate": rate})
    return Count.of(COUNTING.run(data, workers=1)).sources


def test_an_inverted_microphone_changes_nothing(talkers):
    audio = talkers(3)
    audio[1] *= -1
    assert counted(audio) == 3


@pytest.fixture(scope="module")
def voices(repository):
    """(source, sample): the example's voices, each as one microphone hears it."""
    return np.array([soundfile.read(repository / f"examples/image_{n}.flac")[0][:, 0] for n in (1, 2, 3)])


@pytest.mark.parametrize(
    "gains",
    [
        [[0.9], [0.4]],
        [[0.9, 0.5], [0.4, 0.8]],
        [[0.9, 0.7, 0.3], [0.3, 0.7, 0.9]],
        [[0.8, 0.8], [0.5, -0.5]],
        np.eye(2),
        np.eye(3),
    ],
    ids=["one", "two panned", "three panned", "mid and side", "a call", "a channel each"],
)
def test_talkers_who_differ_only_by_level_are_counted(voices, gains):
    assert counted(np.array(gains) @ voices[: len(gains[0])]) == len(gains[0])


def test_the_levels_that_an_early_echo_gives_a_spaced_pair_are_no_talkers(voices):
    left, right = voices[0], np.roll(voices[0], 3)
    assert counted(np.array([left + 0.9 * np.roll(left, 11), right + 0.9 * np.roll(right, 5)])) == 1


@pytest.mark.parametrize("name", ["people/two_who_count", "faults/meetings/xy", "faults/meetings/call"])
def test_two_talkers_whom_delays_alone_miscount(shared_data, name):
    assert counted(soundfile.read(shared_data / f"{name}.flac")[0].T) == 2


def test_the_report_shows_levels_where_they_made_the_count(voices, cli, tmp_path):
    soundfile.write(tmp_path / "panned.wav", (np.array([[1, 0.5], [0.5, 1]]) @ voices[:2]).T, 16000, "FLOAT")
    cli("separate", tmp_path / "panned.wav", "--out", tmp_path / "out", *QUICK, "--until", "count")
    axes = open_run(tmp_path / "out").plot("onsets").axes[0]
    rows = [np.ma.median(dots.get_offsets()[:, 1]) for dots in axes.collections[1:]]
    assert sorted(rows) == pytest.approx([-6, 6], abs=0.5)


def test_a_talker_is_heard_wherever_the_few_words_fall(talkers):
    audio = np.tile(talkers(1), 60)
    assert audio.shape[1] > 200 * 16000 and counted(audio) == 1
    audio[:, 101 * 16000 : 103 * 16000] = (talkers(2) - talkers(1))[:, 16000:48000]
    assert counted(audio) == 2


def test_real_recordings_with_noise_and_echoes_are_counted(shared_data):
    folders = sorted((shared_data / "live").iterdir())
    assert [counted(soundfile.read(folder / "mix.flac")[0].T) for folder in folders] == [1, 2, 3]


def test_the_count_is_stored_and_reused(run, tmp_path):
    out = tmp_path / "out"
    assert run(*QUICK, "--until", "count").exit_code == 0 and not list(out.glob("*.wav"))
    assert "Unfinished: 4 of 9" in repr(open_run(out))
    assert int(open_run(out)["count"].source_count) == 3
    result = run(*QUICK)
    assert "Counted 3 source(s)" in result.stderr and len(result.stdout.split()) == 3
    found = summary(out)
    assert [s["name"] for s in found["stages"] if s["status"] == "reused"] == [
        "survey",
        "screen",
        "count_onsets",
        "count",
    ]
    assert sum(value > found["count"]["support_needed"] for value in found["count"]["support"]) == 3
    assert "9 of 9 stages reused" in run(*QUICK).stderr

    result = run(*QUICK, "--set", "count.most=2")
    assert "evidence is for 3 source(s), but the count was limited to 2" in result.stderr
    assert sorted(file.name for file in out.glob("*.wav")) == ["source_1.wav", "source_2.wav"]
    assert open_run(out).verify() == []


def test_the_report_shows_the_evidence(run, tmp_path):
    run(*QUICK)
    stored = open_run(tmp_path / "out")
    bars = stored.plot("support").axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx(stored["count"].support.values)
    rows = [np.ma.median(dots.get_offsets()[:, 1]) for dots in stored.plot("onsets").axes[0].collections[1:]]
    assert sorted(rows) == pytest.approx(1e6 * 0.1 / 343 * np.cos(np.radians([140, 90, 40])), abs=15)
    stored.report(tmp_path / "page.html")
    shown = re.findall(r'data-picture="(\w+)"', (tmp_path / "page.html").read_text())
    assert (shown.count("onsets"), shown.count("support")) == (1, 1)


def test_a_counted_run_can_be_continued(run, tmp_path):
    run(*QUICK)
    stored = open_run(tmp_path / "out")
    assert np.array_equal(stored.continue_from("align").images, stored["istft"].images)
    with pytest.raises(InputError, match="give the number of sources"):
        stored.continue_from("count", stored["count"].source_count - 1)


def test_the_count_is_limited_to_what_the_method_takes(talkers):
    with pytest.warns(UserWarning, match="count was limited to 2"):
        result = separate(talkers(3), "auto", sample_rate=16000, method="online", spacing=0.1)
    assert result.sizes["source"] == 2


def test_memory_is_checked_for_the_most_sources_and_limits_no_count(talkers):
    options = {"sample_rate": 16000, "method": "binwise", "workers": 1, "memory_limit": 440_000_000}
    with pytest.raises(InputError, match=r"needs 0\.4\d GB.*for 8 sources; a lower count\.most"):
        separate(talkers(3), "auto", **options)
    assert separate(talkers(3), "auto", settings={"count.most": 3}, **options).sizes["source"] == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sources", 3, "--set", "count.most=banana"], "count.most"),
        (["--sources", "many"], "or auto, not"),
        ([*QUICK, "--set", "count.fewest=4", "--set", "count.most=2"], "is above count.most"),
        ([*QUICK, "--set", "count.mots=2"], "Did you mean 'most'"),
    ],
)
def test_bad_requests_are_refused_before_any_work(run, tmp_path, flags, message):
    result = run(*flags)
    assert (result.exit_code, message in result.stderr, (tmp_path / "out").exists()) == (2, True, False)


def test_a_corpus_counts_each_recording_unless_its_row_gives_the_number(talkers, cluster, tmp_path):
    for count in (1, 2, 3):
        soundfile.write(tmp_path / f"{count}.wav", talkers(count).T, 16000)
    (tmp_path / "list.csv").write_text("path,sources\n1.wav,\n2.wav,AUTO\n3.wav,2\n")
    state = separate_corpus(
        tmp_path / "list.csv", sources="auto", out=tmp_path / "out", method="binwise", client=cluster
    )
    assert {row["id"]: row["sources"] for row in state.done} == {"1": 1, "2": 2, "3": 2}
    assert ["count" in summary(tmp_path / "out" / name) for name in "123"] == [True, True, False]
