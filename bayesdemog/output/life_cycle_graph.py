"""The life cycle as an arc diagram: classes down the page, survival on the right, births on the left."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from bayesdemog.description.immigration import Immigration
from bayesdemog.description.life_cycle import LifeCycle, stages_of
from bayesdemog.description.stage import Product, Split, Stage
from bayesdemog.errors import InputError
from bayesdemog.output import style

_HALF = 0.45  # of a box's width: arcs start and end on its edge


def _survival(stage: Stage, seasons: Sequence[str]) -> Product:
    """With the name of each season."""
    if not seasons:
        return stage.survival
    by_season = zip(seasons, stage.seasons, strict=True)
    return tuple(f"{_label(factors, {0: None}, 0)} ({season})" for season, factors in by_season if factors)


def _label(rate: Product, split: Split, destination: int) -> str:
    share = split[destination] if len(split) > 1 else ()
    factors = [*rate, *(("rest",) if share is None else share)]
    return style.text(" × ".join(f if isinstance(f, str) else f"{f:.3g}" for f in factors), 60)


def life_cycle(cycle: Any, *, ax: Any = None) -> Axes:
    """Draw the graph of a life cycle. Each class lists its rates beside it.

    Args:
        cycle: A `LifeCycle`, or a structured model, whose immigrants are listed too.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> bd.plots.life_cycle(model).figure.savefig("life_cycle.png")
    """
    immigration = getattr(getattr(cycle, "_population", None), "immigration", Immigration())
    arrivals = ((" per animal", immigration.per_capita), (" a year", immigration.number))
    cycle = getattr(cycle, "life_cycle", cycle)
    if not isinstance(cycle, LifeCycle):
        raise InputError("This figure needs a life cycle or a structured model.")
    size = len(cycle.classes)
    rows = np.cumsum([0, *(max(1, 0.42 * (len(s.to) + s.breeds + bool(immigration))) for s in stages_of(cycle))])
    at = (rows[1:] + rows[:-1]) / 2
    (ax,) = style.panels(ax, height=0.5 * rows[-1])
    angle = np.linspace(0, np.pi, 60)
    for j, stage in enumerate(stages_of(cycle)):
        box = Rectangle(
            (-_HALF, at[j] - 0.3), 2 * _HALF, 0.6, facecolor="#EEF4F8", edgecolor=style.GREY, joinstyle="round"
        )
        ax.add_patch(box)
        ax.text(
            0, at[j], style.text(stage.name, 13), ha="center", va="center", fontsize=8 if len(stage.name) < 14 else 6
        )
        for side, split, colour, line in (
            (1, stage.to, style.BLUE, "-"),
            (-1, stage.offspring_to, style.VERMILION, "--"),
        ):
            for i in split:
                start, end = at[j] + 0.15, at[i] - 0.15
                reach = 0.2 + 1.3 * (abs(i - j) / size) ** 0.8 if side < 0 else 0.2 + 0.5 * abs(i - j) / size
                x, y = _HALF + 0.12 + reach * np.sin(angle), start + (end - start) * (1 - np.cos(angle)) / 2
                label = "Survival" if side > 0 else "Offspring"
                ax.plot(side * np.append(_HALF, x), np.append(start, y), line, color=colour, linewidth=1, label=label)
                head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
                ax.annotate("", (side * _HALF, end), (side * x[-1], end), arrowprops=head)
        lines = [
            f"to {style.text(cycle.classes[i], 60)}: {_label(_survival(stage, cycle.seasons), stage.to, i)}"
            for i in stage.to
        ] or ["dies"]
        lines += [f"offspring: {_label(stage.fecundity, {0: None}, 0)}"] if stage.breeds else []
        lines += [f"immigrants: {_label(x[j], {0: None}, 0)}{unit}" for unit, x in arrivals if j in x]
        ax.text(1.4, at[j], "\n".join(lines), va="center", fontsize=8)
    ax.set(xlim=(-2.1, 4.2), ylim=(rows[-1], 0))
    ax.set_axis_off()
    style.legend([ax])
    return ax
