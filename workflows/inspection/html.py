"""What the pages share: templates, links, and media as data URLs."""

import base64
import functools
import hashlib
import io
import math
import os
import re
from importlib import resources
from importlib.metadata import version
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import jinja2
import numpy as np
import soundfile
from markupsafe import Markup

from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.inspection import wording
from unbraid.workflows.inspection.colours import source_colour
from unbraid.workflows.inspection.sound import HIGHEST_PLAYER_RATE
from unbraid.workflows.io.printable import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 180


def render(template: str, **values: Any) -> str:
    """Every value is escaped, so names and error texts stay text."""
    return _environment().get_template(template).render(values)


def picture(figure: "Figure") -> dict[str, Any]:
    """The `url`, `width` and `height` of an image."""
    file = io.BytesIO()
    figure.savefig(file, format="webp", dpi=_DPI, pil_kwargs={"quality": 86, "method": 2})
    width, height = (round(_DPI * inches) for inches in figure.get_size_inches())
    return {"url": _data_url("image/webp", file.getvalue()), "width": width, "height": height}


def player(signal: Array, rate: int, highest: int = HIGHEST_PLAYER_RATE) -> Markup:
    """The URL of one channel as 16-bit WAV, at a rate of at most `highest`.

    A lossy codec would add faults of its own, and Chromium fails to seek in some of libsndfile's FLAC.
    """
    if rate > highest:
        from scipy.signal import resample_poly

        factor = math.ceil(rate / highest)
        signal, rate = resample_poly(signal, 1, factor), rate // factor
    file = io.BytesIO()
    soundfile.write(file, np.nan_to_num(signal).clip(-1, 1), rate, "PCM_16", format="WAV")
    return _data_url("audio/wav", file.getvalue())


def link(target: Location, page: Location) -> str:
    """The address of a file or folder as seen from a page: relative, so that both can move together."""
    here, there = (place.resolved().url for place in (page, target))
    if page.is_local != target.is_local or (
        not page.is_local and here.split("/")[:3] != there.split("/")[:3]
    ):
        return "file://" * target.is_local + quote(there, "/:", errors="surrogateescape")
    return _as_url(os.path.relpath(there, here.rpartition("/")[0] or "/"))


def report_name(recording: str) -> str:
    """Of a recording's page: readable, and by its digest distinct on any file system."""
    digest = hashlib.sha256(recording.encode(errors="surrogateescape")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', recording)[-80:]}-{digest}.html"


def _as_url(path: str) -> str:
    return quote(path, errors="surrogateescape")


def _data_url(kind: str, content: bytes) -> Markup:
    return Markup(f"data:{kind};base64,{base64.b64encode(content).decode()}")


@functools.cache
def _environment() -> jinja2.Environment:
    folder = resources.files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    script = (folder / "page.js").read_text("utf-8")
    environment.filters["as_url"] = _as_url
    environment.globals.update(
        wording=wording,
        source_colour=source_colour,
        version=version("unbraid"),
        script=Markup(script),
        script_hash=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )
    return environment
