"""What is known about one recording when its run is assembled."""

from dataclasses import dataclass

from unbraid.pipeline import Stage
from unbraid.stages.variables import Positions
from unbraid.workflows.methods.guiding import Rows


@dataclass(frozen=True)
class Found:
    """What came with the recording, and what the early phases learned. By default it is healthy."""

    microphones: Positions | None = None
    """Of all the channels in use, before screening leaves any out."""
    guide: Rows | None = None
    count: int | None = None
    """The number of sources, where that is "auto"."""
    preparing: tuple[Stage, ...] | None = None
    """The stages that measured clocks and channels, and that mend them, with the values that were found."""
    kept: tuple[int, ...] = ()
    """The channels that the method sees. Empty, like the next two, unless the recording was screened."""
    filled: tuple[int, ...] = ()
    """Those of them whose faults are filled in."""
    partners: tuple[int, ...] = ()
    """For each channel, the kept one that is most like it."""

    spare: tuple[int, ...] = ()
    """The channels that hold nothing of their own throughout: dead, noise, a copy or a mix."""

    def method_channel(self, channel: int) -> int:
        """The number, among those that the method sees, of a channel or of the one most like it."""
        return self.kept.index(self.partners[channel]) if channel < len(self.partners) else channel

    def of_kept_channels(self, positions: Positions) -> Positions:
        """`positions` without those of the channels that were left out, if it lists them."""
        is_of_all = len(positions) == len(self.partners)
        return tuple(positions[channel] for channel in self.kept) if is_of_all else positions
