"""What the options `noise`, `rttm` and `reference_channel` do to any method's stages."""

from collections.abc import Callable, Mapping
from typing import Any

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages.variables import IMAGES, REFERENCE_CHANNEL
from unbraid.workflows.methods.kinds import provides


def with_extras(chain: list[Stage], *, noise: bool, rttm: bool) -> list[Stage]:
    """`chain`, with the stages that the options need and that it does not have yet."""

    def missing(*wanted: Stage) -> list[Stage]:
        return [new for new in wanted if not any(isinstance(stage, type(new)) for stage in chain)]

    if noise:
        # A method that has the noise in its model is told to keep it apart.
        informed = [stage for stage in chain if isinstance(stage, stages.Refilter) and stage.informed]
        chain = [stage.replace(denoise=True) if stage in informed else stage for stage in chain]
        separating = stages.SeparateNoise(informed=bool(informed))
        # The noise is what the images leave of the audio. Beams do not add up to it, so they come later.
        beams = next((n for n, stage in enumerate(chain) if isinstance(stage, stages.Beamform)), len(chain))
        after = max((n + 1 for n in range(beams) if IMAGES in chain[n].provides), default=len(chain))
        has_beams = beams < len(chain)
        if has_beams and after > beams:
            raise InputError("To find the noise, the stages must provide images before their beams.")
        after = after if has_beams else len(chain)
        chain = [*chain[:after], *missing(stages.MeasureNoise(), separating), *chain[after:]]
        chain += missing(stages.NoiseAtReference()) if has_beams else []
    return chain + (missing(stages.MeasureEnergy(), stages.DetectSpeech()) if rttm else [])


def check_options(settings: Mapping[str, Any], chain: list[Stage]) -> None:
    """Refuse a setting for a stage that only an option brings, and say which."""
    absent = {key.partition(".")[0] for key in settings} - {stage.name for stage in chain}
    for option in ("noise", "rttm") if absent else ():
        for stage in with_extras([], noise=option == "noise", rttm=option == "rttm"):
            if stage.name in absent:
                raise InputError(f"Stage {stage.name} runs only with --{option}.")


def with_reference(pipeline: Pipeline, channel: int | None, renumbered: Callable[[int], int]) -> list[Stage]:
    """Beams have one channel, so the channel that is to be written must be their reference.

    The stage that provides `reference_channel` takes it as its parameter `reference` or `channel`.
    renumbered: from a channel of the recording to one of those that the method sees.
    """
    chain = list(pipeline)
    for position, stage in enumerate(chain):
        key = next((key for key in ("reference", "channel") if key in stage.parameters), None)
        if key is None or not provides([stage], REFERENCE_CHANNEL):
            continue
        own = stage.parameters[key]
        if channel is not None and own not in (channel, getattr(type(stage), key, None)):
            raise InputError(
                f"The reference channel is {channel}, but {stage.name}.{key} is {own}. Give only one of them."
            )
        chosen = own if channel is None else channel
        if isinstance(chosen, int):
            chain[position] = stage.replace(**{key: renumbered(chosen)})
    return chain
