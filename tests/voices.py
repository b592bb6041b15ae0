"""Made-up people, each with a pitch and vowels of their own, who say other things in each recording."""

import numpy as np
from scipy.signal import lfilter

_FORMANTS = np.array(
    [[300, 2300, 3000], [700, 1200, 2500], [350, 800, 2400], [500, 1800, 2600], [550, 950, 2700]]
)


def speak(person, seconds, rate=16000, seed=0):
    """(sample,). The `seed` draws the syllables and the microphone's colour."""
    own, random = np.random.default_rng([1, person]), np.random.default_rng([2, person, seed])
    pitch, length = (110, 210, 120, 200)[person % 4], own.uniform(0.85, 1.2)
    vowels = np.c_[_FORMANTS, np.full((5, 2), [3600, 4700])] * length * own.uniform(0.85, 1.15, (5, 5))
    syllables = []
    while sum(map(len, syllables)) < seconds * rate:
        samples = round(random.uniform(0.12, 0.25) * rate)
        glide = pitch * random.uniform(0.9, 1.1) * np.linspace(1.04, 0.96, samples)
        sound = np.cumsum(glide / rate) % 1 - 0.5
        for hertz in vowels[random.integers(5)] * random.uniform(0.98, 1.02, 5):
            pole = np.exp(-np.pi * 110 / rate)
            feedback = [1, -2 * pole * np.cos(2 * np.pi * hertz / rate), pole**2]
            sound = lfilter([sum(feedback)], feedback, sound)
        syllables.append(sound / sound.std() * np.hanning(samples) ** 0.5)
    syllables = [each + 0.02 * random.standard_normal(len(each)) for each in syllables]  # Breath.
    speech = lfilter([1, random.uniform(-0.6, 0.2)], 1, np.concatenate(syllables))[: round(seconds * rate)]
    return np.float32(0.05 * speech / speech.std() + 2e-4 * random.standard_normal(len(speech)))


def meet(people, turns, seconds, rate=16000, seed=0):
    """(channel, sample) at two microphones. turns: (index into `people`, start, end)."""
    audio = 2e-4 * np.random.default_rng(seed).standard_normal((2, round(seconds * rate)))
    for number, (talker, start, end) in enumerate(turns):
        speech = speak(people[talker], end - start, rate, 100 * seed + number)
        for channel, delay in enumerate((3, 6 * talker)):
            audio[channel, round(start * rate) + delay :][: len(speech)] += speech
    return np.float32(audio)
