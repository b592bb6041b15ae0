"""The short-time Fourier transform, its inverse, and choosing among its frames and bins."""

from unbraid.stages.transform.as_images import AudioAsImages
from unbraid.stages.transform.kernels.fourier import Framing
from unbraid.stages.transform.kernels.fourier import stft as spectrum_of
from unbraid.stages.transform.sampling import spread_frames
from unbraid.stages.transform.stft import framing_of, sample_rate_of

__all__ = ["AudioAsImages", "Framing", "framing_of", "sample_rate_of", "spectrum_of", "spread_frames"]
