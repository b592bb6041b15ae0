"""How well the `quality` of result.json, which sees no references, tells poor separations from good ones.

    python benchmarks/quality_indicator.py DATA_FOLDER CACHE_FOLDER [--keep FOLDER] [--fit]

CACHE_FOLDER keeps the simulated scenes. --keep saves what the estimate is given, so that a later run
separates nothing; empty it when a method changes. --fit prints the weights that the tuning half gives.
"""

import argparse
import pickle
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from quality_cases import Case, cases
from scipy.stats import spearmanr
from scoring import print_table

from unbraid.stages.quality import estimate
from unbraid.stages.quality.symptoms import measure
from unbraid.workflows.separation import outcome, quality

POOR, GOOD = 4.0, 8.0
# Better results than this need not be told apart, and would draw the fit away from the others.
FITTED = (0.0, 16.0)


@dataclass(frozen=True)
class Trial:
    condition: str
    sdr: float
    assessment: quality.Assessment
    features: np.ndarray | None
    """None where the weights play no part, or not alone."""
    cpu_seconds: float


def observe(case: Case, keep: Path | None) -> tuple[float, tuple[Any, ...], dict[str, Any]]:
    """The true SDR, and the arguments with which `separate` called `assess`."""
    file = keep and keep / f"{case.condition}-{case.name}.pickle"
    if file and file.exists():
        return pickle.loads(file.read_bytes())
    with (
        mock.patch.object(outcome, "assess", wraps=quality.assess) as spy,
        warnings.catch_warnings(action="ignore"),
    ):
        seen = case.run(), spy.call_args.args, spy.call_args.kwargs
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(seen))
    return seen


def judge(case: Case, keep: Path | None) -> Trial:
    sdr, (images, mixture, rate), options = observe(case, keep)
    started = time.process_time()
    assessment = quality.assess(images, mixture, rate, **options)
    spent, features = time.process_time() - started, None
    if len(images) > 1 and not options["out_of_step"]:
        features = estimate.features(measure(images, mixture, options["noise"], rate))
    return Trial(case.condition, sdr, assessment, features, spent)


def row(label: str, trials: list[Trial]) -> list[object]:
    true, estimated = np.array([(trial.sdr, trial.assessment.sdr) for trial in trials]).T
    doubted = np.array([trial.assessment.doubtful for trial in trials])
    groups = true < POOR, (true >= POOR) & (true <= GOOD), true > GOOD
    shares = (
        f"{doubted[g].sum()} of {g.sum()}" + (f" ({doubted[g].mean():.0%})" if g.any() else "")
        for g in groups
    )
    error = np.median(np.abs(estimated - true))
    return [label, *shares, f"{spearmanr(true, estimated).statistic:.2f}", f"{error:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path, help="folder for the simulated scenes")
    parser.add_argument("--keep", type=Path, help="folder for the separations")
    parser.add_argument("--fit", action="store_true", help="also print least-squares weights")
    arguments = parser.parse_args()

    tune, recorded, held_out = (
        [
            judge(case, arguments.keep and arguments.keep / half)
            for case in cases(arguments.data, arguments.cache, half)
        ]
        for half in ("tune", "recorded", "held_out")
    )
    sets = {"Tuning half": tune, "`DATA/scenes`": recorded, "Held-out half": held_out}
    for trial in held_out:
        sets.setdefault(f"of it: {trial.condition.lower()}", []).append(trial)
    header = ["Separations", f"Doubtful: under {POOR:g} dB", "between", f"over {GOOD:g} dB"]
    print_table([*header, "Rank correlation", "Median error, dB"], (row(*item) for item in sets.items()))
    spent = [1000 * trial.cpu_seconds for trial in held_out]
    print(f"CPU time of the estimate: median {np.median(spent):.1f} ms, at most {max(spent):.1f} ms.")
    if arguments.fit:
        fitted = [trial for trial in tune + recorded if trial.features is not None]
        sdr = np.clip([trial.sdr for trial in fitted], *FITTED)
        print("Weights:", np.linalg.lstsq([[1, *t.features] for t in fitted], sdr)[0].round(2).tolist())


if __name__ == "__main__":
    main()
