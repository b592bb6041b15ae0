"""The Python entry point for one recording."""

import os
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from unbraid.pipeline import Pipeline, Progress
from unbraid.pipeline.execution import make_executor
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.guides import read_guide
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.cluster import check_workers, memory_of_a_task
from unbraid.workflows.separation.job import Job, Resources
from unbraid.workflows.separation.names.choosing import Naming

if TYPE_CHECKING:
    from distributed import Client


def separate(
    recording: Any,
    sources: int | Literal["auto"] | None = None,
    *,
    method: str | Pipeline | None = None,
    workflow: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    sample_rate: float | None = None,
    spacing: float | None = None,
    microphones: Any = None,
    noise: bool = False,
    rttm: bool = False,
    dereverb: bool = False,
    sync: bool = False,
    channels: str | Sequence[int] | None = None,
    start: float = 0.0,
    end: float | None = None,
    guide: str | os.PathLike[str] | None = None,
    id: str | None = None,
    voices: str | os.PathLike[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    keep: Literal["all", "models"] | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    memory_limit: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> xr.Dataset:
    """Separate a multi-microphone recording into its sources.

    recording: a path or URL, a list of them (the channels), or an array (channel, sample).
    sources: how many there are, from 1 to 8 (16 in a meeting), or "auto" to count them. A guide tells it.
    method: a name that `unbraid methods` lists ("refined" by default), or a Pipeline.
    workflow: a TOML file of stages, in place of `method`.
    settings: parameters to change, as in `{"stft.frame": 0.064}`.
    sample_rate: Hz; needed for an array.
    spacing: metres between neighbouring microphones in a line, for methods that use geometry.
    microphones: or their positions: rows of x, y, z in metres, as an array or a CSV or JSON file.
    noise: take the steady background out of the images, and return it as `noise` (channel, sample).
    rttm: also return who speaks when, as `active` (source, time) and as RTTM text in `attrs["rttm"]`.
    dereverb: remove late echoes first, by weighted prediction error (WPE).
    sync: bring the files of several devices onto the first one's clock.
    channels, start, end: use only these channels, counted from 0, and these seconds.
    guide: who speaks when, for the meeting method: RTTM, SegLST, TextGrid, Lhotse, Kaldi and others.
    id: the recording's name in the guide and in `attrs["rttm"]`. By default, what its files' names share.
    voices: a folder with a file or folder of speech for each known person, such as Ann.wav. Talkers who
        match take that name, in the coordinate `speaker` and in `attrs["rttm"]`. It implies `rttm`.
    store, keep, workers, client, memory_limit, progress: see `Pipeline.run`. With no store, nothing is
        written.

    Returns `images` (source, channel, sample): each source as heard at each microphone, at the input's
    level and length, loudest first. Values that the method finds for each source, such as `delay`, come
    with it. `attrs["quality"]` is the estimated SDR in dB, or NaN where there is none; a blind meeting has
    `attrs["diarization_error"]` and each source's `confidence`. `attrs["warnings"]` lists
    what will harm the result; each is also issued as a warning. Raises `InputError` for unusable input.
    """
    rttm = rttm or voices is not None
    recipe = Recipe.of(**Recipe.options_among(locals()), guided=guide is not None)
    naming = Naming.of(recipe, voices)
    location = None if store is None else Location.of(store)
    opened = Recording.of(recording, sample_rate, channels=channels, start=start, end=end)
    turns = None if guide is None else read_guide(guide).turns_in(opened, id=id)
    executor = make_executor(workers, client)
    if client:
        check_workers(client, [file.location for file in opened.files if location], location)
        memory_limit = memory_limit or memory_of_a_task(client)
    warned: set[str] = set()

    def warn(warning: str) -> None:
        if warning not in warned:
            warned.add(warning)
            warnings.warn(warning, stacklevel=_callers_level())

    resources = Resources(executor, memory_limit, progress, keep)
    separated = Job(opened, recipe, sources, location, resources, None, turns, warn).run().dataset(id)
    separated = naming.named(separated, tracks=recipe.gives_tracks) if naming else separated
    for warning in separated.attrs["warnings"]:
        warn(warning)
    return separated


def _callers_level() -> int:
    """For `warnings.warn`: the nearest frame that is not unbraid's."""
    frames = enumerate(traceback.walk_stack(sys._getframe(1)), 1)
    return next((n for n, (f, _) in frames if not f.f_globals.get("__name__", "").startswith("unbraid.")), 1)
