"""Pictures of close microphones."""

import numpy as np
from matplotlib.axes import Axes

from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.view import View

_SPEECH_BANDS = slice(1, 5)
_FAINTEST = -60


def bleed(view: View) -> Axes:
    """How loud each wearer is in each other microphone, with the gains taken out."""
    gain = view.whole("gain_db")
    level = 10 * np.log10(view.whole("coupling")[_SPEECH_BANDS].mean(axis=0) + 1e-30) - gain[:, None] + gain
    level = np.where(level > _FAINTEST, level, np.nan)
    axes = style.heat_map(level, "Talker", "Microphone", "dB", (_FAINTEST, 0))
    numbers = [str(number) for number in range(1, len(level) + 1)]
    axes.set_xticks(range(len(level)), numbers)
    axes.set_yticks(range(len(level)), numbers)
    for (row, column), value in np.ndenumerate(level):
        if np.isfinite(value) and len(level) <= 8:
            axes.text(
                column, row, f"{value:.0f}", ha="center", va="center", color="w" if value > -25 else "k"
            )
    return axes
