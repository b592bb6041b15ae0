"""A shoebox room for talkers who move and turn their heads (the image method of Allen and Berkley, 1979).

pyroomacoustics takes seconds for each position, and a walk needs hundreds. So the early echoes are made anew
eight times a second, and the late ones every two seconds. Lengths are in metres, times in seconds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from rooms import SPEED_OF_SOUND
from scipy import fft

RATE = 16_000
Pose = Callable[[float], tuple[np.ndarray, float | None]]
"""From a time to the position of a mouth and the azimuth that it faces, in radians; None for no direction."""

_OVERSAMPLING = 4
_LEAD = 64  # Samples before the sound sets out, which hold the filters' ringing.
_EARLY, _EARLY_HOP, _LATE_HOP = 0.05, 2048, 32768
_CROSSOVER = 1200
_BEHIND = 10 ** (np.array([-3, -16]) / 20)  # The gain behind a head, below and above the crossover.


@dataclass(frozen=True)
class Room:
    """microphones: (channel, 3), from a corner. aims: (channel, 3) unit vectors, if they are cardioids."""

    size: np.ndarray
    t60: float
    microphones: np.ndarray
    aims: np.ndarray | None = None

    def hear(self, sound: np.ndarray, start: float, pose: Pose) -> np.ndarray:
        """(channel, sample): `sound`, which begins at `start`, with its echoes."""
        heard = np.zeros((len(self.microphones), len(sound) + round(self.t60 * RATE) + 4096), np.float32)
        for late, hop in ((False, _EARLY_HOP), (True, _LATE_HOP)):
            taps = 2 * _LEAD + round((self.t60 * 0.75 if late else _EARLY + 0.01) * RATE)
            for centre in range(0, len(sound) + hop, hop):
                span = np.arange(max(centre - hop, 0), min(centre + hop, len(sound)))
                part = (sound[span] * np.cos(np.pi / 2 * (span - centre) / hop) ** 2).astype(np.float32)
                if not part.any():
                    continue
                response = self._response(*pose(start + min(centre, len(sound)) / RATE), late, taps)
                length = fft.next_fast_len(len(part) + taps, real=True)
                echoes = fft.irfft(fft.rfft(response, length) * fft.rfft(part, length), length)
                heard[:, span[0] : span[-1] + taps] += echoes[:, : len(part) + taps - 1]
        return heard[:, _LEAD:]

    def _response(self, mouth: np.ndarray, facing: float | None, late: bool, taps: int) -> np.ndarray:
        cells, gains = self._images[late]
        mirrored = (1 - 2 * (cells % 2)).astype(np.float32)
        images = ((cells + cells % 2) * self.size + mirrored * mouth).astype(np.float32)
        paths = self.microphones.astype(np.float32)[:, None] - images
        lengths = np.sqrt(np.einsum("mix,mix->mi", paths, paths))
        gains = gains / lengths
        if self.aims is not None:
            gains = gains * (1 - np.einsum("mix,mx->mi", paths, self.aims) / lengths) / 2
        times = (lengths * (RATE / SPEED_OF_SOUND) + _LEAD) * _OVERSAMPLING
        hertz = fft.rfftfreq(taps, 1 / RATE)
        spectrum = _impulses(times, gains, taps)
        if facing is not None:
            ahead = mirrored * np.array([np.cos(facing), np.sin(facing), 0], np.float32)
            forward = _impulses(times, gains * np.einsum("mix,ix->mi", paths, ahead) / lengths, taps)
            behind = _BEHIND[1] + (_BEHIND[0] - _BEHIND[1]) / (1 + (hertz / _CROSSOVER) ** 4)
            spectrum = spectrum * (1 + behind) / 2 + forward * (1 - behind) / 2
        high_pass = (1j * hertz / (1j * hertz + 60)) ** 2  # Images all have one sign, and pile up at 0 Hz.
        return fft.irfft(spectrum * high_pass, taps).astype(np.float32)

    @cached_property
    def _images(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the early echoes and the late: the mirrored rooms (image, 3), and what the walls leave."""
        reach = SPEED_OF_SOUND * self.t60 * 0.7
        axes = [np.arange(-int(reach / side), int(reach / side) + 1) for side in self.size]
        cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        times = np.linalg.norm(cells * self.size, axis=1) / SPEED_OF_SOUND
        # Early echoes lose energy at each wall (Eyring); late ones with time, which makes the T60 exact.
        walls_a_second = SPEED_OF_SOUND * np.sum(1 / self.size) / 2
        ages = np.where(times < _EARLY, np.abs(cells).sum(axis=1) / walls_a_second, times)
        gains = (10 ** (-3 * ages / self.t60)).astype(np.float32)
        early, late = times < _EARLY, (times >= _EARLY) & (times < self.t60 * 0.7)
        # A large share of the late images would cost time and change nothing that can be heard.
        kept = np.minimum(1, (0.12 / np.maximum(times, 0.01)) ** 2)
        late &= np.random.default_rng(0).random(len(times)) < kept
        return [(cells[early], gains[early]), (cells[late], (gains / np.sqrt(kept))[late])]


def _impulses(times: np.ndarray, gains: np.ndarray, taps: int) -> np.ndarray:
    """The spectrum (channel, frequency) of impulses at oversampled `times` (channel, image)."""
    length = taps * _OVERSAMPLING
    times = np.minimum(times, length - 2) + length * np.arange(len(times))[:, None]
    whole, part = times.astype(np.intp).ravel(), (times % 1).ravel()
    sums = np.bincount(whole, gains.ravel() * (1 - part), length * len(times))
    sums += np.bincount(whole + 1, gains.ravel() * part, length * len(times))
    return fft.rfft(sums.reshape(-1, length).astype(np.float32))[:, : taps // 2 + 1]
