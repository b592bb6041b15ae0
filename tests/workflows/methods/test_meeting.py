"""The meeting method, from audio to turns."""

import numpy as np
import pytest
from conversations import converse, guide_of, si_sdr

from unbraid.pipeline import InputError, Pipeline
from unbraid.stages import ChooseReference, CountTalkers, FilterTurns, JoinSeats, MarkTurns, MaskTurns
from unbraid.workflows.methods.meeting import meeting

TURNS = [(0, 0.5, 4, 20), (1, 3, 7, 140), (2, 6, 9.5, 260), (0, 9, 12, 20), (1, 10.5, 11.1, 140)]


def blind(sources):
    """There are no echoes to remove."""
    return [stage for stage in meeting(sources, None) if stage.name != "dereverb"]


def guided(guide, sources=3, **masks):
    return [MarkTurns(sources=sources, guide=guide), ChooseReference(), MaskTurns(**masks), FilterTurns()]


def run(stages, recording, name="images", **options):
    return Pipeline(stages).run(recording, workers=1, **options).load(name)[name]


def diarize(turns, seconds, sources):
    stages = blind(sources)
    joining = next(n for n, stage in enumerate(stages) if isinstance(stage, JoinSeats))
    found = Pipeline([*stages[: joining + 1], CountTalkers()]).run(converse(turns, seconds)[0], workers=1)
    found = found.load("active", "source_count")
    truth, time = np.zeros(found["active"].shape, bool), found["time"].values
    for talker, start, end, _ in turns:
        truth[talker] |= (time >= start) & (time < end)
    return np.sum(truth != found["active"].values) / truth.sum(), int(found["source_count"])


@pytest.fixture(scope="module")
def talk():
    return converse(TURNS, 12.5)


def assert_separated(images, talk, least):
    recording, truth = talk
    rate = recording.attrs["sample_rate"]
    for talker, start, end, _ in TURNS:
        turn = slice(round(start * rate), round(end * rate))
        before = si_sdr(truth[talker, turn], recording["audio"].values[0, turn])
        assert si_sdr(truth[talker, turn], images[talker, 0, turn]) > max(least, before + 3), (talker, start)


def test_a_guide_gives_clean_turns_at_their_level_and_silence_between(talk):
    images = run(guided(guide_of(TURNS)), talk[0]).values
    assert_separated(images, talk, 12)
    np.testing.assert_allclose(images[:, 0].std(axis=1), talk[1].std(axis=1), rtol=0.25)
    within = np.zeros(talk[1].shape, bool)
    for talker, start, end, _ in TURNS:
        within[talker, round(start * 8000) : round(end * 8000)] = True
    np.testing.assert_array_equal(images[:, 0] != 0, within)


def test_a_rough_guide_that_misses_a_turn_will_do(talk):
    rough = ((0, 0.8, 3.7), (1, 3.3, 7.3), (2, 5.7, 9.2), (0, 9.3, 12.0))
    images = run(guided(rough), talk[0]).values
    for talker, start, end in rough:
        turn = slice(round(start * 8000), round(end * 8000))
        assert si_sdr(talk[1][talker, turn], images[talker, 0, turn]) > 10


def test_blind_turns_are_clean(talk):
    assert_separated(run(blind(3), talk[0]).values, talk, 10)


def test_two_who_talk_at_once_throughout_come_apart():
    recording, truth = converse([(0, 0.1, 6, 20), (1, 0.1, 6, 140)], 6)
    images = run(blind(2), recording).values[:, 0]
    assert min(max(si_sdr(voice, image) for image in images) for voice in truth) > 10


def test_the_result_does_not_depend_on_where_the_work_is_cut(monkeypatch):
    monkeypatch.setattr("unbraid.stages.filtering.filter_turns._LONGEST_WINDOW", 10)
    recording, _ = converse([(0, 1, 12, 20), (1, 9, 23, 140)], 24, channels=2)
    stages = [s.replace(window_length=8) if "window_length" in s.parameters else s for s in blind(2)]
    whole, timbre = run(stages, recording), run(stages, recording, "stream_timbre")
    for name in ("_SMALL_TASK", "_LARGE_TASK"):
        monkeypatch.setattr(f"unbraid.pipeline.planning.plan.{name}", 1)
    reports = []
    np.testing.assert_array_equal(run(stages, recording, progress=reports.append), whole)
    np.testing.assert_array_equal(run(stages, recording, "stream_timbre"), timbre)
    assert {"follow", "masks", "beams"} <= {report.stage for report in reports if report.pieces > 1}


@pytest.mark.parametrize(
    "later", [(20, 140), (200, 140), (140, 20)], ids=["still", "a new seat", "swapped seats"]
)
def test_talkers_are_followed_and_counted(later):
    first, second = later
    turns = [(0, 0.5, 5, 20), (1, 4, 9, 140), (2, 8.5, 12, 290), (0, 12, 17, first), (1, 16, 21, second)]
    error, count = diarize(turns, 22, 3)
    assert error < 0.1
    assert count == 3


def test_sources_beyond_those_heard_stay_silent(talk):
    active = run(blind(5), talk[0], "active").values
    assert active.any(axis=1).tolist() == [True, True, True, False, False]


@pytest.mark.parametrize(("channels", "rate"), [(2, 22_050), (32, 8000)])
def test_any_array_and_rate(channels, rate):
    turns = [(0, 0.2, 2.4, 20), (1, 1.6, 3.8, 140)]
    recording, truth = converse(turns, 4, channels, rate)
    images = run(blind(2), recording).values
    assert min(map(si_sdr, truth, images[:, 0])) > 8


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: 0 * x,
        lambda x: 1e-12 * x,
        lambda x: x[[0, 0, 0]],
        lambda x: x * [[0], [1], [1]],
        lambda x: x[:, :90],
    ],
    ids=["silent", "faint", "equal channels", "dead reference", "shorter than a frame"],
)
def test_outputs_are_finite(spoil):
    recording, _ = converse([(0, 0, 1.5, 20)], 2, channels=3)
    audio = spoil(recording["audio"].values).astype(np.float32)
    spoiled = recording.drop_vars("audio").assign(audio=(("channel", "sample"), audio))
    for stages in (blind(2), guided(((0, 0.0, 1.5), (1, 0.005, 0.006)))):
        assert np.isfinite(run(stages, spoiled)).all()


@pytest.mark.parametrize(
    "turn", [(3, 0.0, 1.0), (-1, 0.0, 1.0), (0, 2.0, 2.0), (0, 13.0, 14.0), (0, -1.0, 1.0)]
)
def test_an_impossible_turn_is_refused(talk, turn):
    with pytest.raises(InputError, match="The guide's turn"):
        run(guided((turn,)), talk[0])


def test_one_channel_and_an_absent_reference_are_refused(talk):
    with pytest.raises(InputError, match="two channels or more"):
        run(blind(2), talk[0].isel(channel=[0]))
    with pytest.raises(InputError, match="no reference channel 4"):
        run([ChooseReference(channel=4)], talk[0])
