"""Pitch, and turns from a share of the sound."""

import numpy as np
import pytest
from conversations import PITCHES, converse

from unbraid.stages.diarization.kernels.stretches import find_stretches
from unbraid.stages.diarization.measure_voice import MeasureVoice


@pytest.mark.parametrize("talker", range(4))
def test_the_pitch_is_found_where_there_is_a_voice(talker):
    pitch = MeasureVoice()(converse([(talker, 1, 3, 0)], 3)[0])["pitch"]
    assert not pitch.sel(time=slice(0.1, 0.9)).any()
    assert np.median(pitch.values[pitch.values > 0]) == pytest.approx(PITCHES[talker], rel=0.05)


def test_short_pauses_are_bridged_and_faint_sounds_count_only_next_to_speech():
    share = np.zeros(100)
    share[5:10], share[10:14], share[20:25], share[45:55], share[80:82] = 0.5, 0.08, 0.5, 0.08, 0.5
    active = find_stretches(share, 0.1, threshold=0.1, pause=1.0)
    assert np.flatnonzero(active).tolist() == [*range(4, 25), *range(79, 82)]
