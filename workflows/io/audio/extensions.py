"""How the names of audio files end."""

USUAL = ("wav", "flac", "ogg", "opus", "mp3", "aif", "aiff", "aifc", "sph", "au", "caf", "w64", "rf64")
_RARER = ("m4a", "mp4", "mov", "mkv", "webm", "aac", "mka", "m4v", "3gp", "avi", "mts", "wma", "wv", "ac3")
EXTENSIONS = (*USUAL, *_RARER, "oga", "mp2", "bwf", "wave")
