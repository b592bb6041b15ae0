"""The words for a separation's estimated quality: what is likely wrong, and what may help."""

from dataclasses import dataclass, field

import numpy as np

from unbraid.pipeline.variable import Array
from unbraid.stages.quality import DOUBTFUL, Cause, estimate_quality, sampled
from unbraid.stages.variables import MAX_SOURCES

__all__ = ["DOUBTFUL", "Assessment", "assess", "sampled"]


@dataclass(frozen=True)
class Assessment:
    """How good a separation seems to be."""

    sdr: float | None
    """The estimated image SDR in dB, averaged over the sources; None for silence."""
    warnings: list[str] = field(default_factory=list)
    """For a doubtful result, the likely cause and what may help."""

    @property
    def doubtful(self) -> bool:
        """Whether someone should listen to it before it is used."""
        return self.sdr is None or self.sdr < DOUBTFUL


def assess(
    images: Array,
    mixture: Array,
    sample_rate: int,
    *,
    noise: Array | None = None,
    dereverb: bool = False,
    out_of_step: bool = False,
    counted: bool = False,
) -> Assessment:
    """Judge a separation by its `sampled` samples.

    images: (source, channel, sample), with one channel or all. mixture: the input (channel, sample).
    noise: the noise output (channel, sample), if that option was on. dereverb: whether that one was.
    out_of_step: whether the clocks of several devices were found to differ, and left so.
    counted: whether the number of sources was "auto".
    """
    found = estimate_quality(images, mixture, sample_rate, noise=noise, out_of_step=out_of_step)
    if found is None:
        return Assessment(None)
    if found.sdr >= DOUBTFUL:
        return Assessment(found.sdr)
    sources = len(images)
    counts = max(min(found.heard, sources - 1), 1), sources + 1
    fewer, more = (f"try --sources {n}{'' if counted else ' or auto'}." for n in counts)
    empty = f"{sources - counts[0]} outputs are" if sources - counts[0] > 1 else "One output is"
    advice = {
        Cause.CLOCKS: "The devices' clocks differ: use --sync.",
        Cause.SWAPPED_BANDS: "Two outputs seem to have each other's low frequencies: try another --method.",
        Cause.EMPTY_OUTPUT: f"{empty} nearly empty: {fewer}",
        Cause.SPLIT_TALKER: f"Two outputs come from nearly one direction: if they are one talker, {fewer}",
    }
    if noise is None:
        advice[Cause.NOISE] = "The outputs hold steady noise: try --noise."
    if not dereverb:
        advice[Cause.ECHOES] = "The room has long echoes: try --dereverb."
    if sources < MAX_SOURCES:
        advice[Cause.MERGED_TALKERS] = (
            f"One output holds sound from several directions: if a talker is missing, {more}"
        )
    sentences = [advice[cause] for cause in found.causes if cause in advice]
    if _is_one_signal(mixture):
        sentences = ["Only one microphone works, and no option can make up for that."]
    if not sentences:
        sentences.append("The sources leak into each other.")
        if sources > len(mixture):
            sentences.append("More microphones would help.")
        sentences.append(f"If their number may be wrong, try {'another' if counted else '--sources auto'}.")
    verdict = f"The separation is doubtful, at an estimated SDR of {found.sdr:.1f} dB."
    return Assessment(found.sdr, [" ".join([verdict, *sentences])])


def _is_one_signal(mixture: Array) -> bool:
    """Whether all channels but one are dead, or copies of it."""
    powers = np.linalg.eigvalsh(np.atleast_2d(np.cov(mixture)))
    return bool(powers[:-1].sum() < 1e-7 * powers[-1])
