"""AuxIVA, ILRMA and FastMNMF from pyroomacoustics as stages, scored beside unbraid's default.

    python examples/compare_peers.py MIXTURES REFERENCES OUT

The first two arguments are as for `unbraid compare`, with two talkers in each recording.
"""

import sys
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyroomacoustics as pra
import xarray as xr

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages.variables import SEPARATED, SPECTRUM
from unbraid.workflows import compare

TRANSFORM = stages.STFT(frame=0.128, overlap=0.5)


@dataclass(frozen=True, kw_only=True)
class Peer(Stage):
    """These algorithms tie the bins together, so the stage has no `split`."""

    algorithm: Literal["auxiva", "ilrma", "fastmnmf"]
    sources: int = 2
    iterations: int = 100

    requires = (SPECTRUM,)
    provides = (SEPARATED,)

    def axes(self, outline):
        return {"source": self.sources}

    def check(self, outline):
        if self.algorithm != "fastmnmf" and self.sources > outline.sizes["channel"]:
            raise InputError(f"{self.algorithm} needs as many channels as sources. Use fastmnmf.")

    def compute(self, data):
        mixture = data["spectrum"].transpose("time", "frequency", "channel").values.astype(complex)
        np.random.seed(0)  # noqa: NPY002  pyroomacoustics draws its starting values from this generator.
        if self.algorithm == "fastmnmf":
            images = pra.bss.fastmnmf(mixture, n_src=self.sources, n_iter=self.iterations, mic_index="all")
        else:
            demix = getattr(pra.bss, self.algorithm)
            outputs = demix(mixture[..., : self.sources], n_iter=self.iterations, proj_back=False)
            # Each output is scaled, bin by bin, to how each microphone hears it.
            heard = [pra.bss.projection_back(outputs, x).conj() for x in np.moveaxis(mixture, -1, 0)]
            images = np.array(heard)[:, None] * outputs
        return {"separated": xr.DataArray(images, dims=("channel", "time", "frequency", "source"))}


def compare_peers(mixtures, references, out, **options):
    methods = {"refined": "refined"}
    for name in ("auxiva", "ilrma", "fastmnmf"):
        methods[name] = Pipeline([TRANSFORM, Peer(algorithm=name), stages.InverseSTFT()])
    return compare(mixtures, references=references, out=out, methods=methods, **options)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    print(compare_peers(*sys.argv[1:]))
