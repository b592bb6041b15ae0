"""The methods: each is a function from the number of sources and the geometry to a list of stages.

This module imports none of them, so that the command's help can list them at once.
"""

DEFAULT = "refined"
STREAM_DEFAULT, STREAM_DEFAULT_WITH_GEOMETRY = "live", "online"

METHODS = {
    "refined": "Clustering refined across frequency, then full-rank Wiener filters.",
    "meeting": "Hours of conversation to each talker's turns, blind or with --guide; one channel.",
    "gss": "Guided source separation as published; it needs --guide (Boeddeker et al.).",
    "tracks": "A close microphone for each talker, to clean tracks; it needs no --sources.",
    "live": "A conversation as it happens, on any array; --sources outputs of one channel.",
    "mvdr": "Beams from the masks of refined, for speech recognition; one output channel.",
    "wpe": "Dereverberation alone, of every channel; it needs no --sources (Nakatani et al.).",
    "best": "Refined with more rounds and passes: better, and several times slower.",
    "binwise": "Bin-wise clustering, alignment by activity, and masks (Sawada et al.).",
    "fullrank": "Full-rank spatial covariances by EM (Duong et al.).",
    "rank1": "The same with one transfer function a source, for weak echoes.",
    "tdoa": "One delay a source in diffuse noise, for two microphones; gives directions.",
    "tracking": "Transfer functions tracked across frequency (Dubnov et al.).",
    "online": "Causal clustering of delays on a line of microphones (Bourgeois).",
}
