"""The parts of the live separator, each on data drawn from its model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.stages.live.kernels.arrivals import Arrival, ArrivalFinder
from unbraid.stages.live.kernels.echoes import DELAY, EchoPredictor
from unbraid.stages.live.kernels.talkers import Talkers

HOP, SPREAD = 0.016, 2e-4
ANGLES = np.arange(6) * np.pi / 3


def noise(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)).astype(np.complex64)


def test_the_echo_filter_learns_an_autoregressive_room():
    random = np.random.default_rng(0)
    direct = noise(random, 3, 1920, 2) * np.exp(random.standard_normal((3, 1920, 1))).astype(np.float32)
    heard, room = direct.copy(), np.array([[0.5, 0.3j], [-0.2, 0.6]], np.complex64)
    for t in range(DELAY, heard.shape[1]):
        heard[:, t] += heard[:, t - DELAY] @ room
    predictor = EchoPredictor(3, 2, taps=2, block=12)
    found = np.concatenate([predictor(block, True) for block in np.split(heard, 160, axis=1)], axis=1)
    left, echoes = (np.sum(np.abs((x - direct)[:, -500:]) ** 2) for x in (found, heard))
    assert left < 0.01 * echoes


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), channels=st.sampled_from([2, 3, 8]))
def test_an_onset_gives_its_delays(seed, channels):
    random, hertz = np.random.default_rng(seed), np.arange(257) * 31.25
    delays = random.uniform(-2e-3, 2e-3, channels)
    spectrum = 0.01 * noise(random, 40, channels, 257)
    spectrum[33] += noise(random, 257) * np.exp(-2j * np.pi * delays[:, None] * hertz)
    (arrival,) = ArrivalFinder(channels, hertz)(spectrum, np.ones(channels, bool))
    np.testing.assert_allclose(arrival.delays, delays - delays.mean(), atol=4e-6)


class Table:
    """Talkers around a ring, who have a pitch unless it is said otherwise."""

    def __init__(self, outputs):
        self.talkers, self.frame = Talkers(outputs, radius=0.3, hop=HOP), 0

    def hear(self, *azimuths, seconds=1.0, pitch=True):
        """The outputs of those heard last. Each azimuth is in degrees, or the two ends of a walk."""
        paths = [np.linspace(*np.broadcast_to(each, 2), round(seconds * 8)) for each in azimuths]
        for degrees in zip(*paths, strict=True):
            self.frame += 8
            delays = [-SPREAD * np.sqrt(2) * np.cos(np.radians(each) - ANGLES) for each in degrees]
            arrivals = [Arrival(each, np.zeros(6), 8.0, np.ones(6), self.frame) for each in delays]
            self.talkers.hear(arrivals, SPREAD, np.ones(6, bool), now := self.frame * HOP)
            active = [talker for talker in self.talkers.all if talker.heard == now]
            for talker in active:
                talker.spoke, talker.has_pitch = now, pitch
                talker.unvoiced = 0 if pitch else talker.unvoiced + 8 * HOP
            self.talkers.share_outputs(active, now)
        return [talker.output for talker in active]

    def wait(self, seconds):
        self.frame += round(seconds / HOP)


def test_a_talker_keeps_their_output_through_pauses_and_sway():
    table = Table(3)
    assert [table.hear(azimuth) for azimuth in (10, 100, 24)] == [[0], [1], [0]]
    table.wait(86_400)
    assert [table.hear(azimuth) for azimuth in (90, 12)] == [[1], [0]]


def test_a_newcomer_takes_the_output_longest_unused_but_none_in_use():
    table = Table(2)
    assert [table.hear(azimuth) for azimuth in (0, 90, 0, 180, 90)] == [[0], [1], [0], [1], [0]]
    assert table.hear(90, 180, 270) == [0, 1, None]


def test_a_walker_is_followed_and_met_again_a_few_steps_on():
    table = Table(3)
    assert table.hear((0, 120), seconds=5) == [0]
    table.wait(2)
    assert (table.hear(150), table.hear(250), table.hear(30)) == ([0], [1], [0])


def test_a_walker_who_has_sat_down_leaves_their_old_path_to_newcomers():
    table = Table(2)
    table.hear((0, 120), seconds=5)
    table.wait(300)
    assert (table.hear(120), table.hear(30)) == ([0], [1])


def test_a_walker_who_passes_a_seat_leaves_its_talker_their_output():
    table = Table(3)
    assert (table.hear(90, seconds=3), table.hear((0, 180), seconds=8)) == ([0], [1])
    assert table.hear(90) == [0]


def test_two_places_of_one_talker_are_joined():
    table = Table(3)
    assert table.hear(0, seconds=4) == [0]
    table.wait(2)
    assert (table.hear(24), table.hear((24, 5), seconds=2)) == ([1], [0])
    assert len(table.talkers.all) == 1


def test_impossible_delays_do_not_merge_the_talkers():
    table = Table(3)
    beep = Arrival(40 * SPREAD * np.cos(ANGLES), np.zeros(6), 8.0, np.ones(6), 0)
    table.talkers.hear([beep] * 10, SPREAD, np.ones(6, bool), 0)
    assert (table.hear(0), table.hear(60)) == ([0], [1])


def test_a_noise_gives_its_output_up_and_takes_none_from_a_voice():
    table = Table(1)
    assert (table.hear(200, seconds=2, pitch=False), table.hear(20)) == ([None], [0])
    assert (table.hear(300, seconds=0.5, pitch=False), table.hear(20)) == ([None], [0])


@pytest.mark.parametrize("outputs", [1, 4])
def test_the_number_of_talkers_is_bounded(outputs):
    table = Table(outputs)
    for azimuth in np.random.default_rng(0).uniform(0, 360, 60):
        table.hear(azimuth)
        held = [talker.output for talker in table.talkers.all if talker.output is not None]
        assert len(set(held)) == len(held) and len(table.talkers.all) <= outputs + 3
