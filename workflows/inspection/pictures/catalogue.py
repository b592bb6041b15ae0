"""Every picture: its name, how to read it, and the variables that call for it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unbraid.pipeline.variable import ALIGNED, UNALIGNED
from unbraid.workflows.inspection.pictures import (
    classes,
    counting,
    direct_sound,
    generic,
    held_outputs,
    preparation,
    recording,
    seats,
    spatial,
    style,
    tracks,
    turns,
    voices,
)
from unbraid.workflows.inspection.sound import Sound
from unbraid.workflows.inspection.view import View


@dataclass(frozen=True)
class Kind:
    """A kind of picture. `applies` and `draw` take a View for a stage's picture, else the Sound."""

    name: str
    title: str
    caption: str
    applies: Callable[[Any], object]
    draw: Callable[..., Axes]

    def figure(self, *arguments: Any) -> Figure:
        with matplotlib.rc_context(style.RC):
            return cast(Figure, self.draw(*arguments).figure)


def _has_phases(sound: Sound) -> bool:
    return bool(sound.sources and sound.separated.shape[1] > 1)


def _has_spectrum(view: View) -> bool:
    return view.provides("spectrum", "channel", "time", "frequency")


def _has_confidence(view: View) -> bool:
    return view.provides("confidence", "frequency")


def _shows_model(view: View) -> bool:
    name = spatial.spatial_variable(view)
    aligns_it = view.aligns and name and UNALIGNED in view.providers[name].variables[name].dims
    return bool(name in view.stage.variables or aligns_it) and not spatial.follows_clusters(view)


def _shows_arrivals(view: View) -> bool:
    is_measured = view.has("arrival_delay", "pair", "moment") and view.has("arrival_strength", "moment")
    return is_measured and bool(
        view.stage.variables.keys() & {"arrival_delay", "arrival_seat", "seat_talker"}
    )


def _shows_voices(view: View, name: str, *dims: str) -> bool:
    """At the stage that measures them, and again at the one that tells whose they are."""
    is_measured = view.has(name, *dims) and view.has("stream_seat", "stream", "time")
    return is_measured and bool(view.stage.variables.keys() & {name, "seat_talker"})


def _has_run_em(view: View) -> bool:
    """A stage that starts from located talkers skips EM, and leaves zeros."""
    return view.provides("log_likelihood", "iteration", "frequency") and bool(
        view.whole("log_likelihood").any()
    )


def _is_repeated(view: View) -> bool:
    return _has_confidence(view) and len(view.rounds) > 1


SPECTROGRAM = Kind(
    "spectrogram", "Spectrogram", "", lambda sound: sound.audio or sound.sources, recording.spectrogram
)
SDR_BY_BAND = Kind(
    "sdr_by_band",
    "SDR by frequency band",
    "The distance above the dotted line is what separation gained. Two sources that dip together have "
    "probably swapped that band.",
    lambda sound: sound.sources,
    recording.sdr_by_band,
)
BEFORE_AND_AFTER = Kind("before_and_after", "", "", lambda sound: sound.meeting, turns.before_and_after)
TIMELINE = Kind("timeline", "Who speaks when", "", lambda sound: sound.meeting, turns.timeline)
OVERVIEW = (
    TIMELINE,
    Kind(
        "activity",
        "Who is active when",
        "Each source's level, over 25 dB. Two lanes with the same outline may be one source split in two; "
        "an empty lane, a source too many.",
        lambda sound: sound.sources,
        recording.activity,
    ),
    Kind(
        "phase",
        "Phase between the microphones",
        "A source in one place follows one straight line, which wraps at ±π. Where colours trade lines, "
        "the outputs have swapped that band.",
        _has_phases,
        recording.phase,
    ),
    Kind(
        "directions",
        "Directions",
        "Where the sound in each output comes from, given the microphone positions. Lobes that overlap are "
        "hard to separate.",
        lambda sound: _has_phases(sound) and sound.run.microphones is not None,
        recording.directions,
    ),
)
_OF_PREPARATION = (
    Kind(
        "likeness",
        "How alike the channels are",
        "Microphones in one room have similar spectrograms. A pale row is a channel that hears something "
        "else; a pair near 100% may be copies.",
        lambda view: view.provides("likeness", "stretch", "channel", "other_channel"),
        preparation.likeness,
    ),
    Kind(
        "channels",
        "Each channel's level, and its faults",
        "In an array, all rows should rise and fall together. Hatched stretches were found faulty.",
        lambda view: (
            view.provides("fault", "channel", "tick") and view.has("channel_level", "channel", "tick")
        ),
        preparation.channels,
    ),
    Kind(
        "bleed",
        "Bleed between the tracks",
        "Each wearer's level in the other microphones, with the gains taken out. An empty column is a wearer "
        "who was not heard, or who reaches no other microphone.",
        lambda view: view.provides("coupling", "octave", "source", "other_source"),
        tracks.bleed,
    ),
    Kind(
        "offsets",
        "Likely offsets",
        "Where each device's level rises and falls with the first one's. The large dot fits best.",
        lambda view: view.provides("rough_shift", "device", "guess"),
        preparation.offsets,
    ),
    Kind(
        "clocks",
        "The devices' clocks",
        "One clock stays level, and a step is a dropout. A tenth of a millisecond already harms separation.",
        lambda view: view.provides("clock_shift", "device") and view.has("clock_drift", "device"),
        preparation.clocks,
    ),
    Kind(
        "donors",
        "Frames without a fault",
        "From these, a faulty stretch is filled in by the other channels. They should hold speech.",
        lambda view: view.provides("donors", "channel", "donor", "donor_sample"),
        preparation.donors,
    ),
    Kind(
        "channel_audio",
        "The channels afterwards",
        "What the next stage gets.",
        lambda view: view.provides("audio", "channel", "sample") and not preparation.is_filtered(view),
        functools.partial(generic.any_variable, name="audio"),
    ),
    Kind(
        "removed",
        "What was removed",
        "Dereverberation should take the tails that follow each sound, and leave its onset white.",
        preparation.is_filtered,
        preparation.removed,
    ),
)
_OF_MEETINGS = (
    Kind(
        "talker_channels",
        "Where each talker is heard",
        "Near 0, the microphones hear a talker alike. Over 10 dB, theirs is taken to be near the mouth.",
        lambda view: view.provides("channel_advantage", ALIGNED) and "octave_power" in view.providers,
        turns.talker_channels,
    ),
    Kind(
        "turn_masks",
        "Who gets each point",
        "A turn should have its talker's colour, and noise and late echoes should be grey. A patch of "
        "another colour inside a turn is someone who talks over it, or a turn that is marked wrongly.",
        lambda view: view.masks_turns,
        classes.turn_masks,
    ),
    Kind(
        "azimuths",
        "Where each talker is",
        "A talker who keeps their seat is a level row of dots. Larger dots are clearer.",
        lambda view: view.provides("azimuth_track", "source", "segment"),
        turns.azimuths,
    ),
    Kind(
        "pitch",
        "Pitch of the mixture",
        "Of the loudest voice. It only serves to notice speech that nobody was given.",
        lambda view: view.provides("pitch", "time"),
        seats.pitch,
    ),
    Kind(
        "timbre",
        "Mel spectrum of the mixture",
        "It tells how far the speech stands above the noise. Voices are compared later, once separated.",
        lambda view: view.provides("timbre", "mel", "time"),
        seats.timbre,
    ),
    Kind(
        "arrivals",
        "Where new sound arrives from",
        "A talker who sits still makes a thin row, one who sways a thick one, and a change of seats a step. "
        "Two talkers in one row share a place, took it in turn, or are told apart by other microphones.",
        _shows_arrivals,
        seats.arrivals,
    ),
    Kind(
        "seat_shares",
        "Who fills the speech band",
        "A row is dark while sound comes from that seat. Rows with the same pattern are one talker's. The "
        "row None is for speech with no place.",
        lambda view: view.provides("seat_share", "seat", "time"),
        seats.seat_shares,
    ),
    Kind(
        "stream_pitch",
        "Pitch of each separated voice",
        "A talker keeps to one band, wherever they sit. A colour that jumps between two bands for whole "
        "turns may be two people.",
        lambda view: _shows_voices(view, "stream_pitch", "stream", "time"),
        voices.stream_pitch,
    ),
    Kind(
        "voices",
        "The voices",
        "Each dot is up to two seconds from one seat, and like voices lie together. Two clouds of one talker "
        "may be two people. Clouds that overlap here may still differ in further dimensions.",
        lambda view: (
            _shows_voices(view, "voice", "stream", "snippet", "feature")
            and view.has("voice_weight", "stream", "snippet")
        ),
        voices.voices,
    ),
    Kind(
        "turn_confidence",
        "How sure each turn is",
        "A turn is filled as high as the chance that it is this talker's, and theirs alone.",
        lambda view: view.provides("turn_confidence", ALIGNED, "time"),
        voices.turn_confidence,
    ),
    Kind(
        "doubt",
        "What may have gone wrong",
        "These add up to the estimated diarization error, beside what the edges of turns cost any run.",
        lambda view: view.provides("doubt", "cause"),
        voices.doubt,
    ),
    Kind(
        "active",
        "Who speaks when",
        "The turns, over the whole recording.",
        lambda view: (
            view.provides("active", ALIGNED, "time")
            and not {"delay_track", "holder"} & view.stage.variables.keys()
        ),
        functools.partial(generic.lanes, name="active"),
    ),
)
_OF_DIRECT_SOUND = (
    Kind(
        "noise_floor",
        "The steady noise",
        "The quietest moments of each band. Peaks are hum; the shape of speech means that there was no "
        "pause.",
        lambda view: view.provides("quiet_level", "floor_frequency") and view.has("noisiness"),
        direct_sound.noise_floor,
    ),
    Kind(
        "glimpses",
        "Glimpses of direct sound",
        "Talkers are located by these. A clean clip in which all speak at once needs none.",
        lambda view: view.provides("glimpse_weight", "glance", "glimpse"),
        direct_sound.glimpses,
    ),
    Kind(
        "talker_delays",
        "Time differences of arrival",
        "One line for each talker. Two that nearly coincide are hard to separate.",
        direct_sound.is_located,
        direct_sound.talker_delays,
    ),
    Kind(
        "presence",
        "Whose direct sound it is",
        "Clustering starts from these shares. A place that never has one is a talker too many.",
        direct_sound.is_located,
        direct_sound.presence,
    ),
    Kind(
        "located",
        "Located",
        "0: the talkers were not looked for, or not found at distinct places. Clustering starts by itself.",
        lambda view: view.provides("located") and not direct_sound.is_located(view),
        functools.partial(generic.any_variable, name="located"),
    ),
)
OF_STAGES = (
    *_OF_PREPARATION,
    *_OF_DIRECT_SOUND,
    *_OF_MEETINGS,
    Kind(
        "holders",
        "Who holds which output",
        "A number marks where a talker takes an output. A lane with several was shared, or its talker "
        "changed places while silent.",
        lambda view: view.provides("holder", ALIGNED, "time") and view.provides("active", ALIGNED, "time"),
        held_outputs.holders,
    ),
    Kind(
        "holder_delays",
        "Where each output's talker is",
        "A talker who sits makes a level line, and one who walks a sloping one. Lines that meet may be told "
        "apart by other microphones.",
        lambda view: (
            view.provides("holder_delay", ALIGNED, "channel", "time") and view.has("active", ALIGNED, "time")
        ),
        held_outputs.places,
    ),
    Kind(
        "onsets",
        "Where each onset comes from",
        "Each talker should show as a horizontal row of large dots. A row that is not counted is a talker "
        "who was missed.",
        lambda view: view.provides("onset_delay", "pair", "onset") or view.provides("onset_place", "onset"),
        counting.onsets,
    ),
    Kind(
        "support",
        "Support for each place",
        "Places above the line are sources. A bar close to it, on either side, makes the count doubtful.",
        lambda view: view.provides("support", "place") and view.provides("source_count"),
        counting.support,
    ),
    Kind(
        "level",
        "Level",
        "The mixture at this stage's resolution. Longer frames resolve harmonics and cover more of the "
        "room's echo; shorter ones follow onsets.",
        _has_spectrum,
        classes.level,
    ),
    Kind(
        "cues",
        "Phase between the microphones",
        "What separation has to go on. Within a row, patches of different colour are sound from different "
        "directions. A row of one colour cannot be separated.",
        _has_spectrum,
        classes.cues,
    ),
    Kind(
        "weight",
        "The weight of each point",
        "Pale points hardly count in clustering. They should be pauses and noise, not a quiet source.",
        lambda view: view.provides("weight", "time", "frequency"),
        classes.weight,
    ),
    Kind(
        "turns",
        "Whose turn it is",
        "Even layers mean that all talk at once. Where they take turns, one colour fills the height.",
        lambda view: view.provides("turns", "class", "time"),
        classes.turns,
    ),
    Kind(
        "cells",
        "Single-source cells",
        "Only the dark cells are clustered. A band without any has nothing to locate the sources by.",
        lambda view: view.provides("single_source", "segment", "frequency"),
        spatial.cells,
    ),
    Kind(
        "tracks",
        "Kalman tracks: phase",
        "Each track should stay on one line of cluster means. One that changes lines swaps sources from "
        "there on.",
        spatial.follows_clusters,
        spatial.tracks,
    ),
    Kind(
        "level_tracks",
        "Kalman tracks: level",
        "The same tracks' level between the microphones. Wide scatter comes from echoes.",
        spatial.follows_clusters,
        spatial.level_tracks,
    ),
    Kind(
        "unaligned",
        "Before alignment",
        "Each bin names its classes in an order of its own. Horizontal stripes are bins that disagree.",
        lambda view: view.aligns and view.unaligned_share,
        classes.unaligned,
    ),
    Kind(
        "aligned",
        "After alignment",
        "A syllable should keep one colour from bottom to top. A horizontal band in other colours is a "
        "permutation error.",
        lambda view: view.aligns and view.unaligned_share,
        classes.classes,
    ),
    Kind(
        "classes",
        "Who gets each point",
        "Each point takes the colours of those that share it, and is pale where the mixture is quiet.",
        lambda view: view.share_variable and not (view.aligns or view.masks_turns),
        classes.classes,
    ),
    Kind(
        "certainty",
        "How decided each bin is",
        "Near 1, the classes of a bin are distinct. Near chance, the stage could not tell them apart, and "
        "no alignment will help.",
        lambda view: view.share_variable == "posterior" and not (view.aligns or view.masks_turns),
        classes.certainty,
    ),
    Kind(
        "permutation",
        "The permutation",
        "The class that each source takes in each bin. Stripes are the work that alignment did; a plain "
        "column means that the classes were in order already.",
        lambda view: view.aligns,
        classes.permutation,
    ),
    Kind(
        "confidence",
        "Confidence of the alignment",
        "How much better a bin's classes fit their own sources than the others. Look for errors where it "
        "is low.",
        _has_confidence,
        classes.confidence,
    ),
    Kind(
        "rounds",
        "Confidence, round by round",
        "It should rise and level off. Rounds after that only cost time.",
        _is_repeated,
        classes.rounds,
    ),
    Kind(
        "bin_delays",
        "Delays by bin",
        "The delay that each bin would choose, around the pooled one. Low bins scatter by nature; high ones "
        "stray where the phase wraps.",
        lambda view: view.provides("bin_delay", ALIGNED, "frequency"),
        spatial.bin_delays,
    ),
    Kind(
        "model_phase",
        "The model's phase between the microphones",
        "The dots should form one line for each source. Before alignment a line mixes classes; after it, "
        "each should have one colour.",
        _shows_model,
        spatial.model_phase,
    ),
    Kind(
        "instant_delays",
        "Delays at single points",
        "Each source should show as a horizontal band. Echoes and overlap blur the bands.",
        lambda view: view.provides("instant_delay", "estimate", "time"),
        spatial.instant_delays,
    ),
    Kind(
        "delay_tracks",
        "Delay tracks",
        "Each track should settle on a band of its own. It is thick while its source is active.",
        lambda view: view.provides("delay_track", ALIGNED, "time"),
        spatial.delay_tracks,
    ),
    Kind(
        "convergence",
        "Convergence of EM",
        "A flat end means that fewer iterations would do. One that still climbs has not converged, though a "
        "flexible model may separate better for stopping early.",
        _has_run_em,
        classes.convergence,
    ),
)

_MOST_DEFAULT_PICTURES = 4


def of_variable(view: View, name: str) -> Kind:
    """The default picture of one of the stage's variables."""
    variable = view.stage.variables[name]
    caption = variable.description[:1].upper() + variable.description[1:] + "." * bool(variable.description)
    return Kind(
        name,
        name.capitalize().replace("_", " "),
        caption,
        bool,
        functools.partial(generic.any_variable, name=name),
    )


def of_stage(view: View) -> list[Kind]:
    """The pictures that explain a stage, and default ones for variables that have none of their own."""
    if view.stage.state != "done":
        return []
    kinds = [kind for kind in OF_STAGES if kind.applies(view)]
    if kinds and view.stage.is_built_in:
        return kinds
    drawn = {
        "audio",
        "active",
        "spectrum",
        "permutation",
        "confidence",
        "log_likelihood",
        "mixing",
        "weight",
        "turns",
        "voice",
        view.share_variable,
    }
    others = [name for name in view.stage.variables if not kinds or name not in drawn]
    return kinds + [of_variable(view, name) for name in others[:_MOST_DEFAULT_PICTURES]]
