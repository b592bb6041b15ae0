"""Bin-wise clustering by direction."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.clustering.kernels.line_mixture import fit_lines
from unbraid.stages.clustering.kernels.plane_start import plane_wave_evidence, tempered
from unbraid.stages.clustering.kernels.whitening import direction_whitening
from unbraid.stages.localisation.locate_talkers import is_located, presence_prior
from unbraid.stages.numerics.probabilities import combine
from unbraid.stages.numerics.random import uniform_by_bin
from unbraid.stages.transform.floor import is_noisy
from unbraid.stages.variables import (
    FLOOR,
    LOCATED,
    LOG_LIKELIHOOD,
    POLARITY,
    POSTERIOR,
    PRESENCE,
    SPECTRUM,
    TALKER_DELAY,
    TURN_TAKING,
    TURNS,
    WEIGHT,
    WHITENING,
    Iterations,
    Seed,
    SourceCount,
)


@dataclass(frozen=True, kw_only=True)
class ClusterBins(Stage):
    """Bin-wise spatial clustering: EM for a mixture of complex lines, on the whitened spectrum.

    sources: the number of classes.
    iterations: of EM.
    concentration: of the Dirichlet prior, in frames. A large one keeps the classes equally likely.
    guided: take the whitening, the points' weights and the turns from earlier stages.
    seed: chooses the frames from which the classes start.
    informed: if `locate` found the talkers, take the classes from their delays and presence, without EM.
    """

    name: str = "cluster"
    sources: SourceCount
    iterations: Iterations = 30
    concentration: Annotated[float, Between(1)] = 1000.0
    guided: bool = False
    seed: Seed = 0
    informed: bool = False

    provides = (POSTERIOR.unaligned, LOG_LIKELIHOOD)
    split = "frequency"
    footprint = 2.5

    @property
    def requires(self) -> tuple[Variable, ...]:
        guides = (WHITENING, WEIGHT, TURNS.unaligned) if self.guided else ()
        places = (FLOOR, LOCATED, TALKER_DELAY, POLARITY, PRESENCE, TURN_TAKING) if self.informed else ()
        return (SPECTRUM, *guides, *places)

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] < 2:
            raise InputError(f"Stage {self.name} clusters by direction, which takes at least two channels.")
        if outline.sizes.get("component", self.sources) != self.sources:
            raise InputError(
                f"Stage {self.name} has {self.sources} sources, but its turns have another number."
            )
        if self.informed and outline.sizes["source"] != self.sources:
            raise InputError(f"Stage {self.name} has {self.sources} sources, but another number was located.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"component": self.sources, "iteration": self.iterations + 1}

    def scratch(self, outline: xr.Dataset) -> int:
        return 4 * (outline.sizes["channel"] + 2) ** 2 * outline.sizes["time"]

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum = SPECTRUM.array(data)
        draws = uniform_by_bin(data["frequency"].values, self.seed, self.sources)
        if self.guided:
            whitening = WHITENING.array(data)
            guides = {"weight": WEIGHT.array(data), "prior": TURNS.unaligned.array(data)}
        else:
            whitening, guides = direction_whitening(spectrum), {}
        if is_located(data):
            phases = -2 * np.pi * data.variables["frequency"].values[:, None, None] * TALKER_DELAY.array(data)
            evidence = plane_wave_evidence(spectrum, whitening, np.exp(1j * phases) * POLARITY.array(data))
            if self.guided and is_noisy(data):
                evidence = tempered(evidence, guides["weight"])
            no_em = np.zeros((len(spectrum), self.iterations + 1), np.float32)
            return self.label(combine(evidence, presence_prior(data, 1.0)[None]), no_em)
        return self.label(
            *fit_lines(spectrum, whitening, draws, self.iterations, self.concentration, **guides)
        )
