"""A meeting's masks and beams: whose masks, where each talker is heard, and what is rejected."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
import xarray as xr
from conversations import converse, guide_of, si_sdr, wear

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages.clustering import local_masks
from unbraid.stages.variables import AUDIO, POSTERIOR
from unbraid.workflows import get_method, open_run

RATE = 8000
TURNS = [(0, 0.3, 3.5, 20), (1, 2.5, 6.0, 140), (0, 5.5, 7.5, 20)]


def guided(method="meeting"):
    """The stages after the diarization."""
    chain = list(get_method(method, 2))
    first = [stage.name for stage in chain].index("octaves")
    return Pipeline([stages.MarkTurns(sources=2, guide=guide_of(TURNS)), *chain[first:]])


def dataset(audio, rate=RATE):
    return xr.Dataset({"audio": (("channel", "sample"), np.float32(audio))}, attrs={"sample_rate": rate})


def images_of(pipeline, recording, **options):
    return pipeline.run(recording, workers=1, **options).load("images")["images"].values[:, 0]


def ratios(truth, images, rate=RATE):
    """Each talker's SI-SDR over their turns."""
    time = np.arange(truth.shape[1]) / rate
    turns = [np.any([(a <= time) & (time < b) for k, a, b, _ in TURNS if k == n], axis=0) for n in range(2)]
    return np.array([si_sdr(truth[k, own], images[k, own]) for k, own in enumerate(turns)])


def separated(cli, folder, audio, *options):
    """result.json, and the outputs of the command."""
    soundfile.write(folder / "talk.wav", np.transpose(audio), RATE, "FLOAT")
    lines = [f"SPEAKER talk 1 {a} {b - a:.1f} <NA> <NA> {'AB'[k]} <NA> <NA>\n" for k, a, b, _ in TURNS]
    (folder / "talk.rttm").write_text("".join(lines))
    done = cli(
        "separate", folder / "talk.wav", "--guide", folder / "talk.rttm", "--out", folder / "out", *options
    )
    assert done.exit_code == 0, done.stderr
    outputs = [soundfile.read(folder / "out" / f"source_{k}.wav")[0] for k in (1, 2)]
    return json.loads((folder / "out" / "result.json").read_text()), np.array(outputs)


@pytest.fixture(scope="module")
def talk():
    return converse(TURNS, 8)


def test_the_posterior_is_stored_beside_the_turns_and_drawn(talk, tmp_path, cli):
    summary, _ = separated(cli, tmp_path, talk[0]["audio"].values, "--keep", "all")
    assert [source["talker_channel"] for source in summary["sources"]] == [0, 0]
    run = open_run(tmp_path / "out")
    posterior, active = run["masks"].posterior, run["guide"].active
    assert posterior.dims == ("source", "time", "frequency")
    np.testing.assert_array_equal(posterior["time"], active["time"])
    assert posterior.min() >= 0 and posterior.sum("source").max() < 1.001
    alone = posterior.sel(time=slice(0.5, 2)).mean(["time", "frequency"]).values
    assert alone[0] > 0.3 and alone[1] == 0
    legend = run.plot("turn_masks").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["Source 1", "Source 2", "Nobody"]


def test_among_models_the_posterior_is_streamed_and_each_window_fitted_once(talk, tmp_path, monkeypatch):
    pipeline = guided().with_settings({"masks.window_length": 4})
    whole = images_of(pipeline, talk[0], keep="all")
    for name in ("_SMALL_TASK", "_LARGE_TASK"):
        monkeypatch.setattr(f"unbraid.pipeline.planning.plan.{name}", 1)
    fits, fit = [], local_masks.fit_local_mixture
    monkeypatch.setattr(local_masks, "fit_local_mixture", lambda *given: fits.append(1) or fit(*given))
    np.testing.assert_array_equal(
        images_of(pipeline, talk[0], store=tmp_path / "store", keep="models"), whole
    )
    assert len(fits) == 2
    assert (tmp_path / "store" / "masked").exists() and not (tmp_path / "store" / "masks").exists()


@dataclass(frozen=True, kw_only=True)
class Network(Stage):
    """A user's estimator, with frames of its own: ideal masks up to 3 kHz, unbounded and with gaps."""

    labelled: bool = True

    requires = (AUDIO,)
    provides = (POSTERIOR,)

    def _masks(self):
        transform = stages.STFT(frame=0.032, overlap=0.5)
        power = abs(transform(dataset(converse(TURNS, 8)[1]))["spectrum"].sel(frequency=slice(3000))) ** 2
        return (1.2 * power / power.sum("channel")).where(power > 1e-8).rename(channel="source")

    def axes(self, outline):
        masks = self._masks()
        axes = {dim: xr.Variable(dim, masks[dim].values) for dim in ("time", "frequency")}
        return dict(masks.sizes) | (axes if self.labelled else {})

    def compute(self, data):
        return {"posterior": self._masks()}


def test_the_beams_take_a_posterior_from_any_stage(talk):
    assert ratios(talk[1], images_of(guided().swap("masks", Network()), talk[0])).min() > 12
    with pytest.raises(InputError, match="time in seconds and its frequency in Hz"):
        images_of(guided().swap("masks", Network(labelled=False)), talk[0])


@pytest.mark.parametrize("stage", [stages.ChooseReference(), stages.MaskTurns(), stages.FilterTurns()])
def test_a_stage_of_the_second_release_takes_its_old_place(talk, stage):
    result = guided().swap(stage.name, stage).run(talk[0], workers=1, keep="all").load()
    assert {"active", "masked", "reference_channel"} <= result.keys()
    assert ratios(talk[1], result["images"].values[:, 0]).min() > 12


def test_the_band_above_the_masks_is_kept():
    recording, truth = converse(TURNS, 8, channels=2, rate=48_000)
    pipeline = Pipeline([get_method("meeting", 2)["dereverb"], *guided()])
    high = [np.fft.rfft(each)[:, 12_000 * 8 :] for each in (truth, images_of(pipeline, recording))]
    np.testing.assert_allclose(*(np.linalg.norm(each, axis=1) for each in high), rtol=0.35)
    assert min(map(si_sdr, *(np.fft.irfft(each) for each in high))) > 5


@pytest.mark.parametrize("method", ["meeting", "gss"])
def test_a_talker_is_heard_at_their_own_microphone(method):
    audio, own = wear([turn[:3] for turn in TURNS], 8, 3, -14)
    gains, order = np.array([[0.1], [1], [30]]), [2, 1, 0]  # The loudest channel is nobody's.
    result = guided(method).run(dataset((gains * audio)[order]), workers=1).load("images", "talker_channel")
    assert result["talker_channel"].values.tolist() == [2, 1]
    images = result["images"].values[:, 0] / gains[:2]
    assert (ratios(own, images) > ratios(own, audio)).all()
    np.testing.assert_allclose(images.std(axis=1), own[:2].std(axis=1), rtol=0.1)


@pytest.mark.parametrize("method", ["meeting", "gss"])
def test_the_two_sides_of_a_call_come_back_as_they_were(tmp_path, cli, method):
    sides = wear([turn[:3] for turn in TURNS], 8, 2, -14)[1]
    summary, outputs = separated(cli, tmp_path, sides, "--method", method)
    assert [source["talker_channel"] for source in summary["sources"]] == [0, 1]
    assert ratios(sides, outputs).min() > 25


@pytest.mark.parametrize(
    ("options", "expected"),
    [((), [1, 2]), (("--reference-channel", 2), [2, 2]), (("--set", "reference.channel=1"), [1, 1])],
)
def test_channels_count_through_the_input_and_a_given_one_holds(tmp_path, cli, options, expected):
    audio = wear([turn[:3] for turn in TURNS], 8, 2, -14)[0]
    summary, _ = separated(cli, tmp_path, [0 * audio[0], *audio], *options)
    assert "renumber" in [stage["name"] for stage in summary["stages"]]
    assert [source["talker_channel"] for source in summary["sources"]] == expected
    assert summary["output"]["reference_channel"] == expected[0]


@pytest.mark.parametrize("kind", ["fan", "clatter"])
def test_a_source_that_has_no_turns_is_rejected(talk, kind):
    recording, truth = talk
    time, hertz = np.arange(truth.shape[1]) / RATE, np.fft.rfftfreq(truth.shape[1], 1 / RATE)
    sound = np.random.default_rng(2).standard_normal(len(time)) * (1 if kind == "fan" else time % 1.3 < 0.15)
    leads = 0.1 / 343 * np.cos(np.radians(260) - np.pi / 2 * np.arange(4))
    heard = np.fft.irfft(np.fft.rfft(sound) * np.exp(2j * np.pi * leads[:, None] * hertz))
    audio = recording["audio"].values + 0.6 * truth.sum(axis=0).std() * heard / heard.std()
    assert (ratios(truth, images_of(guided(), dataset(audio))) > ratios(truth, audio[[0, 0]]) + 6).all()


@pytest.mark.parametrize("keep", ["all", "models"])
def test_the_masked_signals_are_still_read_and_edited_under_masks(talk, tmp_path, cli, keep):
    separated(cli, tmp_path, talk[0]["audio"].values, "--keep", keep, "--set", "masks.window_length=4")
    run = open_run(tmp_path / "out")
    masks = run["masks"]
    xr.testing.assert_equal(masks.masked, run["masked"].masked)
    unedited = run.continue_from("masks").images
    expected = run.continue_from("masked", masks.masked[::-1].drop_vars("source", errors="ignore")).images
    assert not np.allclose(expected, unedited)
    swapped = masks.masked.copy(data=masks.masked.values[::-1])
    for edits in (swapped, masks.assign(masked=swapped)):
        np.testing.assert_array_equal(run.continue_from("masks", edits).images, expected)
    if keep == "all":
        halved = masks.assign(posterior=masks.posterior / 2)
        np.testing.assert_array_equal(
            run.continue_from("masks", halved).images, run.continue_from("masks", halved.posterior).images
        )
        with pytest.raises(InputError, match="not both"):
            run.continue_from("masks", halved.assign(masked=swapped))
