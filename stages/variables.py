"""The vocabulary: every variable that the built-in stages exchange.

Dimensions: `sample`, `channel`, `time` (frames, s), `frequency` (Hz), `source`, `iteration`, and
`other_channel` for the columns of a matrix. `VARIABLE.unaligned` has `component` in place of `source`:
classes found bin by bin, whose order differs from one bin to the next.
"""

from typing import Annotated

from unbraid.pipeline import Between, Variable

MAX_SOURCES = 8
SPEED_OF_SOUND = 343.0
"""Metres a second."""

SourceCount = Annotated[int, Between(1, MAX_SOURCES)]
Iterations = Annotated[int, Between(0, 100_000)]
Seed = Annotated[int, Between(0, 2**32 - 1)]
Positions = tuple[tuple[float, float, float], ...]
"""x, y and z of each microphone, in metres."""


def _variable(name: str, dims: str, dtype: str, units: str, description: str) -> Variable:
    """Kernels work through one bin at a time and vectorise along time, which decides the memory order."""
    names = tuple(dims.split())
    order = tuple(sorted(names, key=lambda dim: {"frequency": -1, "time": 1}.get(dim, 0)))
    return Variable(name, names, dtype, units, description, order)


def classes(aligned: bool, *variables: Variable) -> tuple[Variable, ...]:
    """`variables` along `source` if `aligned`, and otherwise along `component`."""
    return tuple(variable if aligned else variable.unaligned for variable in variables)


AUDIO = _variable("audio", "channel sample", "float32", "full scale", "the recording")
SPECTRUM = _variable(
    "spectrum", "channel time frequency", "complex64", "full scale", "short-time spectrum of the recording"
)
POSTERIOR = _variable(
    "posterior", "source time frequency", "float32", "1", "probability that a class dominates a point"
)
PRIOR = _variable(
    "prior", "source time frequency", "float32", "1", "how likely each source is, judged by nearby points"
)
PERMUTATION = _variable("permutation", "source frequency", "int8", "1", "which component is each source")
CONFIDENCE = _variable(
    "confidence", "frequency", "float32", "1", "correlation with the own source less that with the others"
)
MIXING = _variable(
    "mixing", "source channel frequency", "complex64", "1", "transfer function to each microphone"
)
COVARIANCE = _variable(
    "covariance", "source frequency channel other_channel", "complex64", "1", "spatial covariance matrix"
)
VARIANCE = _variable("variance", "source time frequency", "float32", "full scale^2", "power of each source")
NOISE_POWER = _variable("noise_power", "channel frequency", "float32", "full scale^2", "steady sensor noise")
LOG_LIKELIHOOD = _variable(
    "log_likelihood", "iteration frequency", "float32", "nat", "mean over frames, from the start onwards"
)
SEPARATED = _variable(
    "separated", "source channel time frequency", "complex64", "full scale", "spectrum of each source image"
)
IMAGES = _variable(
    "images", "source channel sample", "float32", "full scale", "each source as heard at each microphone"
)

# Clustering works along `direction`: the channels, whitened, and perhaps fewer.
WEIGHT = _variable("weight", "time frequency", "float32", "1", "how clearly a point stands above the noise")
WHITENING = _variable("whitening", "direction channel frequency", "complex128", "1", "whitening matrix")
SHAPE = _variable(
    "shape", "source frequency direction other_direction", "complex64", "1", "spread of a class's directions"
)
LEVEL = _variable("level", "source frequency", "float32", "full scale^2", "mean power of a class")
TURNS = _variable("turns", "source time", "float32", "1", "whose turn it is to speak")
TURN_TAKING = _variable(
    "turn_taking", "", "float32", "1", "0 where all talk at once, 1 where they take turns"
)

# A delay is the arrival at the first microphone less the arrival at the second.
DELAY = _variable("delay", "source", "float64", "s", "lead of the second microphone over the first")
DIRECTION = _variable(
    "direction_deg", "source", "float64", "degree", "angle from the axis from microphone 1 to microphone 2"
)
AZIMUTH = _variable("azimuth_deg", "source", "float64", "degree", "angle from the x axis toward the y axis")
AZIMUTH_TRACK = _variable(
    "azimuth_track", "source segment", "float32", "degree", "a talker's azimuth over time"
)
AZIMUTH_STRENGTH = _variable(
    "azimuth_strength", "source segment", "float32", "1", "how clear that is; 0 where the talker is silent"
)
BIN_DELAY = _variable("bin_delay", "source frequency", "float32", "s", "delay that each bin would choose")
SHARE = _variable("share", "source", "float64", "1", "share of the points that a source dominates")
NOISE = _variable("noise", "frequency", "float32", "full scale", "RMS magnitude of the noise in a bin")
COHERENCE = _variable("coherence", "frequency", "float64", "1", "coherence of the noise between channels")

# A cell is one bin over a `segment` (s) of frames. `part` and `other_part` are real, then imaginary.
SINGLE_SOURCE = _variable("single_source", "segment frequency", "bool", "1", "the cell holds one source")
PURITY = _variable(
    "purity", "segment frequency", "float32", "1", "largest whitened eigenvalue over the sum of the others"
)
CELL_TRANSFER = _variable(
    "cell_transfer", "segment channel frequency", "complex64", "1", "transfer function in a cell"
)
SPREAD = _variable(
    "spread", "source channel part other_part frequency", "float32", "1", "covariance of a class's cells"
)
CELL_COUNT = _variable("cell_count", "source frequency", "float32", "1", "number of cells in a class")
MIXING_ERROR = _variable(
    "mixing_error", "frequency", "float32", "1", "relative variance of the transfer functions"
)
TRACKED = _variable("tracked", "source frequency", "bool", "1", "a class of this bin updated the track")

# Each frame has a few instantaneous delays, along `estimate`.
INSTANT_DELAY = _variable("instant_delay", "estimate time", "float32", "s", "delay at a single point")
INSTANT_WEIGHT = _variable(
    "instant_weight", "estimate time", "float32", "1", "inverse variance of its cosine; 0 for no estimate"
)
INSTANT_MAGNITUDE = _variable(
    "instant_magnitude", "estimate time", "float32", "full scale", "RMS magnitude at that point"
)
DELAY_TRACK = _variable("delay_track", "source time", "float32", "s", "delay after each frame")
ACTIVE = _variable("active", "source time", "bool", "1", "the source sounds in this frame")

# A beam's output is the sum over channels of the conjugate weight times the spectrum.
INTERFERENCE = _variable(
    "interference", "source frequency channel other_channel", "complex64", "1", "covariance of all the rest"
)
BEAM = _variable("beam", "source channel frequency", "complex64", "1", "weight of each microphone")
REFERENCE_CHANNEL = _variable("reference_channel", "", "int16", "1", "microphone that the beams imitate")
OWN_CHANNEL = _variable("own_channel", "source", "int16", "1", "the microphone that a talker wears")

# Close microphones: each `source` is the wearer of one channel. Powers are densities, in `octave` bands.
BAND_POWER = _variable("band_power", "octave channel time", "float32", "full scale^2", "power in each band")
BAND_FLOOR = _variable("band_floor", "octave source", "float32", "full scale^2", "power of the steady noise")
COUPLING = _variable(
    "coupling", "octave source other_source", "float32", "1", "share of another's power that a track holds"
)
SPEAKS = _variable("speaks", "source", "bool", "1", "the wearer was heard")
TWIN = _variable("twin", "source", "int16", "1", "a track that hears the same as this one, or -1")
GAIN = _variable("gain_db", "source", "float32", "dB", "gain of the microphone, relative to the others")
VOICE_LEVEL = _variable("voice_db", "source", "float32", "dB", "level of the wearer's loud syllables")
TRACK_LEVEL = _variable("track_level", "source time", "float32", "dB", "level in the speech band")
TRACK_VOICING = _variable("track_voicing", "source time", "int8", "%", "periodicity at a voice's pitch")

NOISE_COVARIANCE = _variable(
    "noise_covariance", "frequency channel other_channel", "complex64", "full scale^2", "steady background"
)
BACKGROUND = _variable("noise", "channel sample", "float32", "full scale", "all that belongs to no source")
ENERGY = _variable("energy", "source time", "float32", "full scale^2", "mean power in the speech band")

# Counting measures a delay for each `pair` of microphones at each `onset`, and ranks each likely `place`.
ONSET_TIME = _variable("onset_time", "onset", "float64", "s", "centre of a frame in which new sound arrives")
ONSET_DELAY = _variable("onset_delay", "pair onset", "float32", "s", "lead of a pair's second microphone")
ONSET_ERROR = _variable("onset_error", "pair onset", "float32", "s", "its standard error; 0 for no estimate")
ONSET_STRENGTH = _variable("onset_strength", "onset", "float32", "1", "how clearly it has one direction")
ONSET_PLACE = _variable("onset_place", "onset", "int8", "1", "the place that it comes from, or -1")
PLACE_DELAY = _variable("place_delay", "pair place", "float32", "s", "lead of a pair's second microphone")
SUPPORT = _variable("support", "place", "float64", "1", "summed strength of the onsets from a place")
SUPPORT_NEEDED = _variable("support_needed", "", "float64", "1", "support above which a place is a source")
COUNT = _variable("source_count", "", "int8", "1", "estimated number of sources")
ONSET_GAIN = _variable(
    "onset_gain", "channel onset", "float32", "1", "unit vector of its gains at the channels"
)
ONSET_GAIN_STRENGTH = _variable(
    "onset_gain_strength", "onset", "float32", "1", "how clearly it has those gains"
)
ONSET_FREQUENCY = _variable("onset_frequency", "onset", "float32", "Hz", "centre of the bins that have them")
COUNTED_BY_LEVEL = _variable("counted_by_level", "", "bool", "1", "the places differ by level, not by delay")
ONSET_CORRELATION = _variable(
    "onset_correlation", "pair lag onset", "int8", "1", "cross-correlation around its peak, of 127"
)
ONSET_SHARPNESS = _variable(
    "onset_sharpness", "pair onset", "float32", "1", "squared standard errors per share of the peak"
)

# The steady noise under a recording, along `floor_frequency` (Hz), for stages with any framing.
FLOOR = _variable(
    "floor",
    "floor_frequency channel other_channel",
    "complex64",
    "full scale^2",
    "covariance of the steady noise in frames of unit energy; zero if it is too weak to model",
)
QUIET_LEVEL = _variable(
    "quiet_level", "floor_frequency", "float32", "full scale^2", "power of the quietest frames, likewise"
)
NOISINESS = _variable(
    "noisiness", "", "float32", "1", "the steady noise's mean share of a speech band's power"
)

# Locating talkers keeps a few points of direct sound (`glimpse`) from every 64 ms (`glance`, s).
GLIMPSE_PHASE = _variable("glimpse_phase", "glance glimpse channel", "uint8", "turn / 256", "phase")
GLIMPSE_BIN = _variable("glimpse_bin", "glance glimpse", "int16", "1", "bin of a frame of 32 ms")
GLIMPSE_WEIGHT = _variable("glimpse_weight", "glance glimpse", "float32", "1", "share of new sound")
LOCATED = _variable("located", "", "bool", "1", "the talkers were looked for, and found at distinct places")
TALKER_DELAY = _variable("talker_delay", "source channel", "float64", "s", "arrival less the mean one")
POLARITY = _variable("polarity", "channel", "int8", "1", "-1 where a microphone is wired the other way")
PRESENCE = _variable("presence", "source glance", "float32", "1", "share of the direct sound")

# Meetings.
MASKED = _variable(
    "masked", "source sample", "float32", "full scale", "the reference channel under each talker's mask"
)
OCTAVE_POWER = _variable(
    "octave_power", "channel octave step", "float32", "full scale^2", "power in four octaves from 250 Hz up"
)
TALKER_CHANNEL = _variable("talker_channel", "source", "int16", "1", "microphone at which a talker is heard")
CHANNEL_ADVANTAGE = _variable(
    "channel_advantage", "source", "float32", "dB", "how much better it hears them than any other does"
)
VOICEPRINT = _variable(
    "voiceprint", "source trait", "float32", "1", "speaker embedding, compared by cosine; zeros for no voice"
)
ACTIVE_CELLS = _variable("active_cells", "source cell", "bool", "1", "`active`, to be read beside a spectrum")

# A live separation works in hops of 16 ms (`time`, s). A `source` is an output, which talkers take and leave.
OUTPUT_HOPS = _variable(
    "output_hops", "source hop_sample time", "float32", "full scale", "each hop's samples"
)
HOLDER = _variable("holder", "source time", "int32", "1", "the talker who holds the output, or -1")
HOLDER_DELAY = _variable(
    "holder_delay", "source channel time", "float32", "s", "that talker's arrival less the mean one, or NaN"
)
CHANNEL_IN_USE = _variable("channel_in_use", "channel time", "bool", "1", "the microphone works")

# Screening measures each channel in steps of 32 ms (`tick`), and compares channels over a longer `stretch`.
TICK_LEVEL = _variable(
    "tick_level", "stretch channel stretch_tick", "float32", "dB", "level; -1000 where constant"
)
TONALITY = _variable("tonality", "stretch channel", "float32", "dB", "how far a few tones stand out")
LIKENESS = _variable(
    "likeness", "stretch channel other_channel", "int8", "%", "correlation of two channels' spectrograms"
)
SAMENESS = _variable(
    "sameness", "stretch channel other_channel", "int8", "%", "correlation of two channels' waveforms"
)
VOICING = _variable("voicing", "stretch channel stretch_tick", "int8", "%", "periodicity at a voice's pitch")
CLOSE = _variable("close_microphones", "", "bool", "1", "the channels have talkers of their own")
FAULT = _variable(
    "fault",
    "channel tick",
    "int8",
    "1",
    "0 none, 1 absent, 2 silent, 3 hiss, 4 static, 5 hum, 6 unrelated, 7 copy, 8 processed, 9 late",
)
CHANNEL_LEVEL = _variable("channel_level", "channel tick", "float32", "dB", "level; NaN where constant")
KINSHIP = _variable("kinship", "channel other_channel", "float32", "1", "mean likeness")
ORIGINAL = _variable("original", "channel", "int16", "1", "the channel that this one copies, or -1")
CHANNEL_LAG = _variable("channel_lag", "channel", "float32", "s", "how much later than most channels")
DONORS = _variable("donors", "channel donor donor_sample", "float32", "full scale", "frames with no fault")
SET_ASIDE = _variable(
    "set_aside", "faulty_channel sample", "float32", "full scale", "the faulty channels as they were"
)
SET_ASIDE_FAULT = _variable(
    "set_aside_fault",
    "faulty_channel sample",
    "int8",
    "1",
    "0 none, 1 absent, 2 silent, 3 hiss, 4 static, 5 hum, 6 unrelated, 7 copy, 8 processed, 9 late",
)

# What the anchor device records at time t, another `device` records at t + shift + drift * t.
ROUGH_SHIFT = _variable("rough_shift", "device guess", "float64", "s", "a likely shift; NaN for no more")
ROUGH_DRIFT = _variable("rough_drift", "device guess", "float64", "1", "the drift that goes with it")
LISTENERS = _variable("listeners", "device listener", "int16", "1", "the channels that hear best")
ANCHOR = _variable("anchor", "", "int16", "1", "the first device that hears anything")
CLOCK_SHIFT = _variable("clock_shift", "device", "float64", "s", "its time at the anchor's time 0")
CLOCK_DRIFT = _variable("clock_drift", "device", "float64", "1", "how much faster its clock runs")
CLOCK_MATCH = _variable("clock_match", "device", "float32", "1", "evidence of shared sound; none below 6")
DRIFT_GAIN = _variable("drift_gain", "device", "float32", "1", "how many times better than no drift it fits")
DETOUR = _variable("detour", "device passage", "float64", "s", "how far its levels lie off that line")
LINK_LAG = _variable(
    "link_lag", "probe device span", "float64", "s", "what its offset gains by a later probe"
)
LINK_LIKENESS = _variable("link_likeness", "probe device span", "float32", "1", "of both probes' GCC-PHAT")
LINK_ECHOES = _variable("link_echoes", "probe device span", "bool", "1", "whether their echoes agree too")
PROBE_DELAY = _variable("probe_delay", "probe device", "float64", "s", "the offset of the strongest sound")
PROBE_BALANCE = _variable("probe_balance", "probe device", "float32", "dB", "its level over the anchor's")
STEP_SIZE = _variable("step_size", "device probe", "float64", "s", "inserted there; negative if dropped")
STEP_BOUNDS = _variable("step_bounds", "device probe bound", "float64", "s", "between which that happened")
STEP_TIME = _variable("step_time", "step", "float64", "s", "when a device dropped or inserted samples")
LINKED_SHIFT = _variable("linked_shift", "device", "float64", "s", "its shift before any step")
LINKED_DRIFT = _variable("linked_drift", "device", "float64", "1", "its drift between the steps")
MIDWAY = _variable("midway", "device", "bool", "1", "whether that shift lies between two close talkers'")

# Diarization takes the clearest arrival at each `moment`, and groups those of one place into a `seat`.
ARRIVAL_DELAY = _variable(
    "arrival_delay", "pair moment", "float32", "s", "lead of a pair's second microphone"
)
ARRIVAL_LEVEL = _variable("arrival_level", "channel moment", "float32", "1", "amplitude, in a unit vector")
ARRIVAL_STRENGTH = _variable("arrival_strength", "moment", "float32", "1", "how clearly it has one direction")
ARRIVAL_SEAT = _variable("arrival_seat", "moment", "int8", "1", "the seat that it comes from, or -1")
WALKED_FROM = _variable("walked_from", "moment", "int8", "1", "the seat that a walker just left, or -1")
SEAT_DELAY = _variable("seat_delay", "pair seat", "float32", "s", "lead of a pair's second microphone")
SEAT_DISTANCE = _variable("seat_distance", "seat other_seat", "float32", "1", "about an angle in radians")
SEAT_SHARE = _variable(
    "seat_share", "seat time", "float32", "1", "share of the speech band that a seat fills"
)
SEAT_TALKER = _variable("seat_talker", "seat", "int8", "1", "a source that uses the seat, or -1")
PITCH = _variable("pitch", "time", "float32", "Hz", "pitch of the loudest voice; 0 for none")
TIMBRE = _variable("timbre", "mel time", "float32", "dB", "level in each mel band")

# Each of two `stream`s carries the separated sound of one seat for a `snippet`, a quarter of a second.
STREAM_SEAT = _variable("stream_seat", "stream time", "int8", "1", "the seat that a stream carries, or -1")
STREAM_PITCH = _variable("stream_pitch", "stream time", "float32", "Hz", "its pitch; 0 for none")
STREAM_LEVEL = _variable("stream_level", "stream time", "float32", "dB", "its level in the speech band")
STREAM_TIMBRE = _variable("stream_timbre", "stream coefficient time", "float32", "1", "cepstra, periodicity")
STREAM_AUDIO = Variable(
    "stream_audio", ("stream", "time", "offset"), "float32", "full scale", "its samples, from each time on"
)
VOICE = _variable("voice", "stream snippet feature", "float32", "1", "speaker embedding of what it carries")
VOICE_WEIGHT = _variable(
    "voice_weight", "stream snippet", "float32", "1", "what that is worth; 0 for no voice"
)
TALKER_SHARE = _variable("talker_share", "source time", "float32", "1", "share of the speech band filled")
TURN_CONFIDENCE = _variable(
    "turn_confidence", "source time", "float32", "1", "probability that the speech is this talker's"
)
DOUBT = _variable(
    "doubt", "cause", "float32", "1", "share of the speech at stake: mixed, split, unassigned, in noise"
)
