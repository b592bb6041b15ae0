"""A file read at another sample rate than its own, so that it can stand beside another device's."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio.reader import AudioFile

_ZERO_CROSSINGS = 32
"""Of the sinc, on each side. The band is flat up to 93% of the lower rate's Nyquist frequency."""
_STEP = 1 << 16


def at_rate(file: AudioFile, sample_rate: int) -> AudioFile:
    """`file`, giving its samples at that rate, with no delay."""
    if file.sample_rate == sample_rate:
        return file
    samples = -(-file.samples * sample_rate // file.sample_rate)
    return _Resampled(
        file.location, sample_rate, file.channels, samples, file.warnings, file.seekable, stored=file
    )


@dataclass(frozen=True, kw_only=True)
class _Resampled(AudioFile):
    stored: AudioFile

    @property
    def own_rate(self) -> int:
        return self.stored.sample_rate

    def _pieces(self, start: int, stop: int) -> Generator[Array, None, None]:
        """Each begins where samples of both rates coincide, so it does not matter where they are cut."""
        from scipy.signal import firwin, resample_poly

        common = math.gcd(self.sample_rate, self.own_rate)
        up, down = self.sample_rate // common, self.own_rate // common
        reach = _ZERO_CROSSINGS * max(up, down)
        taps = firwin(2 * reach + 1, 1 / max(up, down), window=("kaiser", 7)).astype(np.float32)
        # These count periods, of `down` stored samples and `up` new ones.
        margin, step, first = -(-reach // (up * down)), -(-_STEP // max(up, down)), start // up
        held = np.zeros((self.channels, (step + 2 * margin) * down), np.float32)
        position = (first - margin) * down
        with self.stored.reading(max(position, 0), self.stored.samples) as fill:
            fill(dict(enumerate(held[:, max(-position, 0) :])))
            for made in range(first * up, stop, step * up):
                piece = resample_poly(held, up, down, axis=1, window=taps)[:, margin * up : -margin * up]
                if start < stop:
                    yield piece[:, max(start - made, 0) : stop - made].T
                held[:, : 2 * margin * down] = held[:, step * down :]
                fill(dict(enumerate(held[:, 2 * margin * down :])))
