import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from unbraid.pipeline import InputError, Pipeline
from unbraid.stages import LocateTurns, MarkTurns
from unbraid.stages.localisation import has_azimuth, mirror_axis, prevailing_azimuth

RATE = 16_000
RING = [(0.05 * np.cos(a), 0.05 * np.sin(a), 0.0) for a in np.arange(4) * np.pi / 2]
TURNS = ((0, 0.1, 2.0), (1, 0.7, 1.4))  # The second is talked over throughout.


def located(microphones, places, inverted=(), seconds=2.0, turns=TURNS, **options):
    """The stage's result on bursts of noise from (azimuth, elevation, distance), with no echoes."""
    random, time = np.random.default_rng(0), np.arange(round(seconds * RATE)) / RATE
    hertz, middle, images = np.fft.rfftfreq(len(time), 1 / RATE), np.mean(microphones, axis=0), []
    for (talker, start, end), (azimuth, elevation, distance) in zip(turns, places, strict=True):
        a, e = np.radians([azimuth, elevation])
        place = middle + distance * np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
        delays = (np.linalg.norm(place - microphones, axis=1) - distance) / 343
        bursts = (np.sin(2 * np.pi * (4 + talker) * time) > 0) * (time >= start) * (time < end)
        said = np.fft.rfft(random.standard_normal(len(time)) * bursts / (1 + talker))
        images.append(np.fft.irfft(said * np.exp(-2j * np.pi * hertz * delays[:, None]), len(time)))
    audio = np.sum(images, axis=0) + 0.01 * random.standard_normal((len(microphones), len(time)))
    audio[list(inverted)] *= -1
    arrays = {
        "audio": (("channel", "sample"), audio),
        "masked": (("source", "sample"), np.array(images)[:, 0]),
    }
    data = xr.Dataset(arrays, attrs={"sample_rate": RATE}).astype(np.float32)
    stages = [MarkTurns(sources=len(turns), guide=turns), LocateTurns(microphones=microphones)]
    return Pipeline(stages).run(data, **options).load("azimuth_track", "azimuth_strength")


def azimuths(found):
    return list(map(prevailing_azimuth, found.azimuth_track.values, found.azimuth_strength.values))


@pytest.mark.parametrize(
    ("microphones", "inverted"),
    [
        (RING, ()),
        (RING, (2,)),
        ([(x + 3, y - 7, z + 1) for x, y, z in RING], ()),  # In the room's coordinates.
        ([(0, 0, 0), (0.1, 0, 0), (0, 0.1, 0), (0, 0, 0.1)], ()),
        ([(0, 0, 0), (0.9, 0, 0), (0, 0.5, 0)], ()),
    ],
)
def test_both_talkers_are_found_from_above_and_nearby(microphones, inverted):
    found = located(microphones, [(312, 25, 1.5), (75, 0, 1.0)], inverted)
    assert azimuths(found) == pytest.approx([312, 75], abs=2)
    assert (found.azimuth_strength.values[1] > 0).tolist() == [False, True, True, False]


@pytest.mark.parametrize(("along", "axis", "expected"), [((-1, 0), 0, [48, 75]), ((0, 1), 90, [228, 105])])
def test_a_line_gives_the_mirror_image_on_its_left(along, axis, expected):
    line = [(along[0] * step, along[1] * step, 0) for step in (0, 0.05, 0.15)]
    assert mirror_axis(np.array(line)) == axis
    assert azimuths(located(line, [(312, 0, 3), (75, 0, 3)])) == pytest.approx(expected, abs=2)


@pytest.mark.parametrize("microphones", [[(0, 0, 0), (0, 0, 0.1)], [(0, 0, 0), (2, 0, 0)]])
def test_upright_and_scattered_microphones_have_no_azimuth(microphones):
    assert not has_azimuth(np.array(microphones))
    with pytest.raises(InputError, match="--channels"):
        located(microphones, [(0, 0, 3), (90, 0, 3)])


@given(st.integers(0, 359))
def test_the_prevailing_azimuth_goes_round_the_circle_and_ignores_a_weaker_seat(turn):
    found = prevailing_azimuth((turn + np.array([-2.0, 2, 100, 200])) % 360, np.array([5.0, 5, 6, 0]))
    assert found == turn
    assert prevailing_azimuth(np.array([turn]), np.zeros(1)) is None
