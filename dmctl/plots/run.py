"""A picture of a correction run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

_STAGES = {
    "search": {"label": "probes", "marker": ".", "color": "tab:blue", "lw": 0.6},
    "old": {"label": "check: the old shape", "marker": "s", "color": "black", "ls": ""},
    "new": {"label": "check: the new shape", "marker": "o", "color": "tab:red", "ls": ""},
}


def draw_run(
    axes: Axes, signal: Sequence[float], stages: Sequence[str], unit: str, outcome: str
) -> None:
    """Every reading in turn. Probes lie beside the best shape on purpose, and so read less."""
    values, numbers = np.array(signal), np.arange(1, len(signal) + 1)
    for stage, style in _STAGES.items():
        if (chosen := np.array(stages) == stage).any():
            axes.plot(numbers[chosen], values[chosen], **style)  # type: ignore[arg-type]
    axes.set_xlabel("reading")
    axes.set_ylabel(f"signal ({unit})", parse_math=False)
    axes.set_title(f"{len(signal)} readings: {outcome}", parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(signal):
        axes.axhline(values[0], color="grey", ls=":", lw=1, label="the start")
        axes.set_ylim(bottom=0 if values.min() > 0 else None)
        axes.legend(fontsize="small")
