"""The report of one run."""

import inspect
import itertools
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unbraid.pipeline import StoreError
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import ALIGNED, UNALIGNED
from unbraid.workflows.inspection import html
from unbraid.workflows.inspection.findings import findings
from unbraid.workflows.inspection.pictures import catalogue, style
from unbraid.workflows.inspection.references import Scored
from unbraid.workflows.inspection.sound import Sound
from unbraid.workflows.inspection.stored import StoredRun, StoredStage
from unbraid.workflows.inspection.track_section import track_cards
from unbraid.workflows.inspection.turn_section import turn_section
from unbraid.workflows.inspection.view import View, alike
from unbraid.workflows.io.result_file import has_tracks
from unbraid.workflows.methods.registry import built_in_stages
from unbraid.workflows.separation.verdict import Verdict

_MEDIA_BYTES = 14_000_000
"""Once a page holds this much, no more stages are drawn. It then stays under 15 MB."""


@dataclass
class Section:
    """One stage on the page. A stage whose pictures would repeat another's is `folded`."""

    stage: StoredStage
    folded: bool
    pictures: list[dict[str, Any]] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)

    @property
    def purpose(self) -> str:
        """The first sentence of a built-in stage's description."""
        stage_type = built_in_stages().get(self.stage.kind) if self.stage.is_built_in else None
        sentence = re.match(r".*?\.(?=\s|$)", (stage_type and inspect.getdoc(stage_type)) or "", re.DOTALL)
        return " ".join(sentence[0].replace("`", "").split()) if sentence else ""


@dataclass(frozen=True)
class Compared:
    """A run's place in a comparison."""

    recording: str
    variant: str
    scores: list[tuple[str, str]]
    """The value and the label of each score against the references, as text."""
    links: dict[str, Location]
    """The comparison's pages, by their labels."""


def run_page(
    run: StoredRun,
    references: Any = None,
    start: float | None = None,
    page: Location | None = None,
    corpus: Location | None = None,
    compared: Compared | None = None,
) -> str:
    """The HTML. Damaged stages are reported on the page, and the rest is still drawn.

    page, corpus: where it will be saved, and the corpus's page, for relative links.
    """
    sound, warnings = Sound(run, start), list((run.result or {}).get("warnings", []))
    try:
        heard = _heard(sound, page)
    except StoreError as error:
        warnings.append(str(error))
        sound = Sound(run, start, silent=True)
        heard = _heard(sound, page)
    scored = None if references is None else Scored.of(sound, references)
    sections = _sections(sound, _MEDIA_BYTES - len(repr(heard)))
    return html.render(
        "run.html",
        run=run,
        title=f"{compared.recording} under {compared.variant}" if compared else _title(run),
        compared=compared,
        links={label: html.link(to, page) for label, to in compared.links.items()}
        if compared and page
        else {},
        sound=sound,
        **heard,
        plot_area=(style.LEFT, style.BESIDE_BAR),
        corpus=page and corpus and html.link(corpus, page),
        scores=scored and _score_rows(scored),
        bands=scored and _drawn(catalogue.SDR_BY_BAND, sound, scored),
        sections=sections,
        groups=[list(group) for _, group in itertools.groupby(sections, lambda section: section.folded)],
        warnings=warnings,
        verdict=Verdict.of_result(run.result),
        longest=max([stage.seconds or 0 for stage in run.steps], default=0) or 1,
    )


def _title(run: StoredRun) -> str:
    files = run.recording.get("files")
    more = f" and {len(files) - 1} more" if files and len(files) > 1 else ""
    return str(files[0].rpartition("/")[2] + more) if files else run.location.name


def _drawn(kind: catalogue.Kind, *arguments: Any) -> dict[str, Any]:
    return html.picture(kind.figure(*arguments)) | {"kind": kind}


def _of_stage(kind: catalogue.Kind, view: View) -> dict[str, Any]:
    """A picture, with the start and end of the `excerpt` if its time axis shows no more than that."""
    figure = kind.figure(view)
    spans = [axes.get_xlim() for axes in figure.axes if axes.get_xlabel() == "Time (s)"]
    first, last = view.sound.seconds
    margin = 0.1 * (last - first)
    is_excerpt = view.sound.is_excerpt and any(first - margin <= a and b <= last + margin for a, b in spans)
    return html.picture(figure) | {"kind": kind, "excerpt": view.sound.seconds if is_excerpt else None}


def _heard(sound: Sound, page: Location | None) -> dict[str, Any]:
    """All that is made from the audio. A meeting's sources are mostly silent, so it is heard by its turns."""
    if sound.meeting:
        return {
            "turns": turn_section(sound, sound.meeting, page),
            "tracks": [],
            "players": [],
            "overview": [],
        }
    overview = [_drawn(kind, sound) for kind in catalogue.OVERVIEW if kind.applies(sound)]
    if sound.sources and sound.run.result and has_tracks(sound.run.result):
        return {"turns": None, "tracks": track_cards(sound), "players": [], "overview": overview}
    return {"turns": None, "tracks": [], "players": _players(sound), "overview": overview}


def _players(sound: Sound) -> list[dict[str, Any]]:
    if not catalogue.SPECTROGRAM.applies(sound):
        return []
    signals = [
        signal[sound.shown_channel(len(signal))]
        for signal in (sound.mixture, *(sound.separated if sound.sources else ()))
    ]
    gain = 0.9 / max(*(float(np.abs(np.nan_to_num(signal)).max()) for signal in signals), 1e-30)
    energy = sound.energy.sum(axis=1) if sound.sources else np.zeros(0)
    listed = (sound.run.result or {}).get("sources", [])
    players = []
    for number, signal in enumerate(signals):
        notes = [f"{energy[number - 1] / max(energy.sum(), 1e-300):.0%} of the energy"] if number else []
        if 0 < number <= len(listed) and "direction_deg" in listed[number - 1]:
            notes.append(f"{listed[number - 1]['direction_deg']:.0f}°")
        name = f"Source {number}" if number else "Mixture" if sound.audio else "Sum of the sources"
        about = {
            "number": number,
            "name": name,
            "notes": notes,
            "audio": html.player(gain * signal, sound.rate),
        }
        players.append(_drawn(catalogue.SPECTROGRAM, sound, number - 1 if number else None) | about)
    return players


def _score_rows(scored: Scored) -> list[dict[str, Any]]:
    values = scored.scores[["sdr", "sir", "sar", "isr", "si_sdr"]].to_dataarray().values.T
    with np.errstate(invalid="ignore"):
        rows = [*values, values.mean(axis=0)]
    names = [*(name.rpartition("/")[2] for name in scored.names), None]
    return [
        {"reference": name, "cells": ["-" if math.isnan(x) else f"{x:.1f}".replace("inf", "∞") for x in row]}
        for name, row in zip(names, rows, strict=True)
    ]


def _sections(sound: Sound, room: int) -> list[Section]:
    steps = sound.run.steps
    sections = [Section(stage, _is_folded(stage, steps)) for stage in steps]
    for section in sections:
        if section.folded or section.stage.state != "done":
            continue
        view = View(sound, section.stage)
        try:
            section.findings += findings(view)
            for kind in _without_repeats(view, steps):
                if room > 0:
                    section.pictures.append(_of_stage(kind, view))
                    room -= len(section.pictures[-1]["url"])
                else:
                    section.folded = not section.pictures
        except StoreError as error:
            section.findings.append(str(error))
    return sections


def _is_folded(stage: StoredStage, steps: tuple[StoredStage, ...]) -> bool:
    """Of three or more rounds, only the first alignment and the last round are drawn."""
    repeats = [other for other in steps if alike(other, stage) and other.state == "done"]
    if stage.status not in ("done", "copied") or len(repeats) < 3 or stage is repeats[-1]:
        return False
    return not (stage is repeats[0] and "permutation" in stage.variables)


def _without_repeats(view: View, steps: tuple[StoredStage, ...]) -> list[catalogue.Kind]:
    """A stage's pictures, less those that a neighbour on the page shows as well."""
    stage, kinds, position = view.stage, catalogue.of_stage(view), steps.index(view.stage)
    if not stage.is_built_in or stage.status == "edited":
        return kinds
    before, after = steps[:position], steps[position + 1 : position + 2]
    repeated = set()
    if before and (before[-1].state, before[-1].variables, before[-1].sizes) == (
        "done",
        stage.variables,
        stage.sizes,
    ):
        repeated |= {"level", "cues"}  # An excerpt that kept every frame.
    if len(view.rounds) > 1:
        repeated |= {"unaligned", "aligned"}
    if any("onset_place" in later.variables and later.state == "done" for later in after):
        repeated.add("onsets")
    is_aligned_next = UNALIGNED in stage.sizes and any("permutation" in s.variables for s in after)
    follows_posterior = view.share_variable == "variance" and view.has(
        "posterior", ALIGNED, "time", "frequency"
    )
    if len(kinds) > 1 and (is_aligned_next or follows_posterior):
        repeated.add("classes")
    return [kind for kind in kinds if kind.name not in repeated]
