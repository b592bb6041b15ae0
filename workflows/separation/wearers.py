"""What users are told about the wearers of close microphones."""

from collections.abc import Iterator, Sequence

from unbraid.pipeline import Result
from unbraid.stages.variables import SPEAKS, TWIN


def wearer_warnings(result: Result, names: Sequence[str]) -> Iterator[str]:
    """The tracks that hold no talker of their own. names: one for each track."""
    if not {SPEAKS.name, TWIN.name} <= result.variables.keys():
        return
    found = result.load(SPEAKS.name, TWIN.name)
    speaks, twins = found[SPEAKS.name].values, found[TWIN.name].values.tolist()
    if not speaks.any():
        yield "nobody was heard to speak, so the tracks are as they came."
        return
    for channel, (name, twin) in enumerate(zip(names, twins, strict=True)):
        if twin >= 0 and twin != channel:
            yield (
                f"track {name} hears a talker as well as {names[twin]} does, so it is nobody's own "
                "microphone, and is as it came. Leave a mix out with --channels; for an array, use another "
                "method."
            )
        elif twin < 0 and not speaks[channel]:
            yield f"nobody was heard to speak into {name}, so its track holds little but room tone."
