"""What preparation makes of a recording, with no separation."""

import numpy as np
import xarray as xr

from unbraid.pipeline import Pipeline
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.separation.preparation import prepare

RATE = 8000


def prepared(recording, rate=RATE, *, sync=False, workers=1):
    """The preparation, and the audio that the method would see."""
    opened = Recording.of(recording, rate)
    audio = ("channel", "sample"), np.hstack(list(opened.blocks()))
    data = xr.Dataset({"audio": audio}, attrs={"sample_rate": rate})

    def run(stages):
        return Pipeline(stages).run(data, workers=workers)

    found = prepare(run, opened, sync=sync)
    return found, run(found.before).load("audio")["audio"].values


def findings(recording, rate=RATE):
    return [(f["channel"], f["fault"], f["action"]) for f in prepared(recording, rate)[0].summary["findings"]]
