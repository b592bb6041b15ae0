"""A speech recogniser from the transformers library: Whisper, or any other model for that task."""

import contextlib
import functools
import importlib.util
import logging
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.variable import Array
from unbraid.workflows.transcription import DEFAULT_MODEL
from unbraid.workflows.transcription.utterances import Piece

_SHORTEST = 0.25  # Seconds to which a piece is padded. Convolutional front ends fail on less than a frame.


class ModelError(InputError):
    """The model cannot be used, for any recording."""


@dataclass(frozen=True)
class Recogniser:
    """The model is loaded when it is first needed, so a call with nothing left to do loads none."""

    model: str
    """A name on the Hugging Face Hub, or the absolute path of a folder."""
    language: str | None
    """None has it detected for each recording."""

    @classmethod
    def of(cls, model: str | os.PathLike[str] | None, language: str | None) -> Self:
        """From the options as a user gives them."""
        if missing := [name for name in ("torch", "transformers") if not importlib.util.find_spec(name)]:
            raise InputError(
                f"Transcribing needs {' and '.join(missing)}: pip install 'unbraid[recognition]'"
            )
        name = os.fspath(model or DEFAULT_MODEL)
        if (folder := Path(name).expanduser()).exists() or name.startswith(("/", ".", "~")):
            if not (folder / "config.json").is_file():
                raise InputError(
                    f"{name} is not a model's folder: it has no config.json. Give a folder that "
                    f"`save_pretrained` wrote, or a name such as {DEFAULT_MODEL}."
                )
            name = str(folder.resolve())
        return cls(name, language.strip().lower() if language else None)

    @functools.cached_property
    def identity(self) -> str:
        """Changes with the model, also where one is trained further in its folder."""
        if not (folder := Path(self.model)).is_absolute():
            return self.model
        files = sorted((file.name, file.stat()) for file in folder.iterdir() if file.is_file())
        return str([(name, state.st_size, state.st_mtime_ns) for name, state in files])

    def detect_language(self, piece: Piece) -> str:
        """Its code, such as "en". Empty for a model that has no choice of languages."""
        if not self._languages:
            return ""
        loaded = self._pipeline
        with _quietly():
            features = loaded.feature_extractor(
                self._audio(piece), sampling_rate=self._rate, return_tensors="pt"
            )
            token = loaded.model.detect_language(
                features.input_features.to(loaded.device, loaded.model.dtype)
            )
        return next(code for code, number in self._languages.items() if number == int(token[0]))

    def words(self, piece: Piece, language: str) -> str:
        """The same audio always gives the same words: decoding is greedy, and takes one piece at a time."""
        loaded, audio, options = self._pipeline, self._audio(piece), dict[str, Any]()
        if loaded.model.can_generate():
            # On a short, unclear turn Whisper may repeat itself. The limit is more than anyone says: about
            # eight tokens a second in English, and three times that in scripts that are spelt in bytes.
            pace = 8 if language in ("", "en", "english") else 24
            most = min(int(pace * len(audio) / self._rate) + 8, 440)
            options = {"num_beams": 1, "do_sample": False, "max_new_tokens": most}
        if self._languages:
            options |= {"language": language, "task": "transcribe"}
        with _quietly():
            heard = loaded(audio, **({"generate_kwargs": options} if options else {}))
        return " ".join(heard["text"].split())

    def load(self) -> None:
        """Refuse now what would be refused at the first turn."""
        _ = self._languages

    @functools.cached_property
    def _languages(self) -> dict[str, int]:
        """The token of each language of a multilingual Whisper, by its code. Empty for other models."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        config, asked = getattr(self._pipeline.model, "generation_config", None), self.language
        tokens = getattr(config, "lang_to_id", {}) if getattr(config, "is_multilingual", False) else {}
        known = {token.strip("<|>"): number for token, number in tokens.items()}
        if known and asked and TO_LANGUAGE_CODE.get(asked, asked) not in known:
            raise ModelError(f"{self.model} knows no language {asked!r}. Give a code or a name: de, german.")
        return known

    @property
    def _rate(self) -> int:
        return int(self._pipeline.feature_extractor.sampling_rate)

    def _audio(self, piece: Piece) -> Array:
        """At the model's rate, and at one level: a distant talker may be far softer than it expects."""
        from scipy.signal import resample_poly

        audio = resample_poly(piece.samples / np.abs(piece.samples).max() / 2, self._rate, piece.sample_rate)
        return np.pad(audio, (0, max(round(_SHORTEST * self._rate) - len(audio), 0))).astype(np.float32)

    @functools.cached_property
    def _pipeline(self) -> Any:
        from transformers import pipeline

        logging.getLogger("unbraid").info("Loading %s.", self.model)
        try:
            with _quietly():
                loaded = pipeline("automatic-speech-recognition", self.model, trust_remote_code=False)
        except Exception as error:  # The hub, the file formats and each architecture raise their own kinds.
            cause = str(error).strip().partition("\n")[0].partition(". ")[0][:300].rstrip(".")
            raise ModelError(
                f"The model {self.model} cannot be loaded: {cause}. Give a speech recogniser's name on the "
                f"Hugging Face Hub, such as {DEFAULT_MODEL}, or without a network its folder."
            ) from error
        if loaded.device.type == "cpu":
            loaded.model.float()  # Large models come in half precision, which processors only emulate.
        return loaded


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """transformers gives advice that is for its caller, not for the user, on every turn."""
    from transformers.utils import logging as own

    level = own.get_verbosity()
    own.set_verbosity(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        own.set_verbosity(level)
