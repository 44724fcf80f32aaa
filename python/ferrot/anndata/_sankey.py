"""A Sankey diagram of a time course."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# A bar's width, as a share of the way between two time points, and the share of the height that the gaps between bars
# take.
BAR_WIDTH = 0.05
GAP_SHARE = 0.15


def draw_sankey(
    times: Sequence[Any], tables: Sequence[pd.DataFrame], counts: Sequence[pd.Series], threshold: float, axes: Any
) -> Any:
    """`tables` have the masses from each group of a time point to each of the next, and `counts` each time point's
    cells by group.
    """
    import matplotlib.pyplot as plt

    if not all(table.to_numpy().sum() > 0 for table in tables):
        raise ValueError("column: at some step, no mass goes between cells that have a value in it")
    flows = [table / table.to_numpy().sum() for table in tables]
    arrivals, departures = [flow.sum(axis=0) for flow in flows], [flow.sum(axis=1) for flow in flows]
    heights = [own / own.sum() for own in counts]
    bottoms = [own.cumsum() - own + GAP_SHARE * np.linspace(0, 1, len(own) + 2)[1:-1] for own in heights]
    groups = list(dict.fromkeys(name for own in heights for name in own.index))
    palette = plt.get_cmap("tab10" if len(groups) <= 10 else "tab20")
    colours = {name: palette(at % palette.N) for at, name in enumerate(groups)}
    axes = plt.subplots(figsize=(2 * len(times), 4), layout="constrained")[1] if axes is None else axes

    way = np.linspace(0, 1, 40)
    bend = way**2 * (3 - 2 * way)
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
            across = step + BAR_WIDTH / 2 + (1 - BAR_WIDTH) * way
            axes.fill_between(across, top - width, top, color=colours[flow.index[row]], alpha=0.4, linewidth=0)
    for step, (own, bottom) in enumerate(zip(heights, bottoms, strict=True)):
        axes.bar(step, own, BAR_WIDTH, bottom, color=[colours[name] for name in own.index])
        side, offset = ("right", -BAR_WIDTH) if step == len(flows) else ("left", BAR_WIDTH)
        for name, middle in (bottom + own / 2)[own >= threshold].items():
            axes.text(step + offset, middle, str(name), ha=side, va="center", parse_math=False)
    axes.set_xticks(range(len(times)), map(str, times), parse_math=False)
    axes.set(yticks=[], ylim=(1 + GAP_SHARE, 0), frame_on=False)
    return axes
