import numpy as np

from unbraid.stages.diarization.kernels.seats import seat_distances
from unbraid.stages.diarization.kernels.talkers import Heard, group_stays

STEP = 0.016


def seats_of(*turns):
    """The seats of each talker, from turns of (seat, seconds, share, pitch) that follow each other."""
    seat, share, pitch = (
        np.repeat([t[n] for t in turns], [round(t[1] / STEP) for t in turns]) for n in (0, 2, 3)
    )
    shares = share * (seat == np.arange(seat.max() + 1)[:, None])
    timbre = np.random.default_rng(0).standard_normal((24, len(seat)))
    timbre += 3 * np.cos(np.arange(24)[:, None] * pitch / 200)
    heard = Heard(STEP, shares, shares > 0, 2 * (1 - np.eye(len(shares))), pitch, timbre)
    return sorted(sorted(stay.seat for stay in stays) for stays in group_stays(heard, None, 16))


def test_a_voice_is_followed_to_another_seat():
    assert seats_of((0, 20, 0.8, 110), (1, 20, 0.8, 220), (2, 20, 0.8, 110)) == [[0, 2], [1]]


def test_like_voices_that_answer_each_other_are_two_talkers():
    assert seats_of(*[(n % 2, 4, 0.8, 110) for n in range(10)]) == [[0], [1]]


def test_a_talker_who_is_never_clear_counts_and_a_knock_does_not():
    assert seats_of((0, 20, 0.8, 110), (1, 5, 0.2, 220), (2, 0.1, 0.8, 0)) == [[0], [1]]


def test_distances_do_not_depend_on_who_speaks_most():
    delays = np.array([[0.0, 3e-4, -3e-4]])  # The first faces a pair of microphones.
    even, dominated = (np.repeat([0, 1, 2], moments) for moments in ([30, 30, 30], [80, 10, 10]))
    np.testing.assert_allclose(seat_distances(delays, dominated), seat_distances(delays, even))
