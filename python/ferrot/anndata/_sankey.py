"""Draws a Sankey diagram of the mass that flows between groups of cells over a time course."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# The width of a bar in the Sankey diagram, as a fraction of the distance between two time points.
BAR_WIDTH = 0.05
# The total height of the gaps around one time point's bars in the Sankey diagram, whose own heights sum to 1.
GAP_HEIGHT = 0.15


def draw_sankey(
    times: Sequence[Any], tables: Sequence[pd.DataFrame], counts: Sequence[pd.Series], threshold: float, axes: Any
) -> Any:
    """Draws a Sankey diagram of cell groups over time on `axes`, or on a new figure if None, and returns the axes.

    Args:
        tables: For each step, the mass that goes from each earlier group (rows) to each later group (columns).
        counts: For each time point, the number of cells in each group.
        threshold: The smallest fraction of a step's mass that gets a ribbon, and of a time point's cells that gets a
            label.
    """
    import matplotlib.pyplot as plt

    if not all(table.to_numpy().sum() > 0 for table in tables):
        raise ValueError(
            "column: at some step, no mass goes between labelled cells; choose a column that has values "
            "at every time point"
        )
    flows = [table / table.to_numpy().sum() for table in tables]
    arrivals, departures = [flow.sum(axis=0) for flow in flows], [flow.sum(axis=1) for flow in flows]
    heights = [count / count.sum() for count in counts]
    bottoms = [height.cumsum() - height + GAP_HEIGHT * np.linspace(0, 1, len(height) + 2)[1:-1] for height in heights]
    groups = list(dict.fromkeys(name for height in heights for name in height.index))
    palette = plt.get_cmap("tab10" if len(groups) <= 10 else "tab20")
    colours = {name: palette(at % palette.N) for at, name in enumerate(groups)}
    axes = plt.subplots(figsize=(2 * len(times), 4), layout="constrained")[1] if axes is None else axes

    progress = np.linspace(0, 1, 40)
    bend = progress**2 * (3 - 2 * progress)
    for step, flow in enumerate(flows):
        starts = flow.mul(heights[step] / departures[step], axis=0).fillna(0)
        ends = flow.mul(heights[step + 1] / arrivals[step], axis=1).fillna(0)
        start_tops, end_tops = (
            starts.cumsum(axis=1).add(bottoms[step], axis=0),
            ends.cumsum(axis=0).add(bottoms[step + 1], axis=1),
        )
        for row, column in np.argwhere(flow.to_numpy() >= threshold):
            top = (1 - bend) * start_tops.iat[row, column] + bend * end_tops.iat[row, column]
            width = (1 - bend) * starts.iat[row, column] + bend * ends.iat[row, column]
            across = step + BAR_WIDTH / 2 + (1 - BAR_WIDTH) * progress
            axes.fill_between(across, top - width, top, color=colours[flow.index[row]], alpha=0.4, linewidth=0)
    for step, (height, bottom) in enumerate(zip(heights, bottoms, strict=True)):
        axes.bar(step, height, BAR_WIDTH, bottom, color=[colours[name] for name in height.index])
        side, offset = ("right", -BAR_WIDTH) if step == len(flows) else ("left", BAR_WIDTH)
        for name, middle in (bottom + height / 2)[height >= threshold].items():
            axes.text(step + offset, middle, str(name), ha=side, va="center", parse_math=False)
    axes.set_xticks(range(len(times)), map(str, times), parse_math=False)
    axes.set(yticks=[], ylim=(1 + GAP_HEIGHT, 0), frame_on=False)
    return axes
