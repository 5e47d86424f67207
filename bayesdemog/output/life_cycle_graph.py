"""The life cycle as an arc diagram: classes down the page, survival on the right, births on the left."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesdemog.description.life_cycle import LifeCycle
from bayesdemog.description.stage import Product, Split
from bayesdemog.errors import InputError
from bayesdemog.output import style


def _label(rate: Product, split: Split, destination: int) -> str:
    share = split[destination] if len(split) > 1 else ()
    factors = [*rate, *(("rest",) if share is None else share)]
    return style.text(" × ".join(f if isinstance(f, str) else f"{f:.3g}" for f in factors), 60)


def life_cycle(cycle: Any, *, ax: Any = None) -> Axes:
    """The graph of a life cycle, or of a structured model's. Each class lists its rates beside it."""
    cycle = getattr(cycle, "life_cycle", cycle)
    if not isinstance(cycle, LifeCycle):
        raise InputError("This figure needs a life cycle or a structured model.")
    size = len(cycle.classes)
    rows = np.cumsum([0, *(max(1, 0.42 * (len(s.to) + s.breeds)) for s in cycle._stages)])
    at = (rows[1:] + rows[:-1]) / 2
    (ax,) = style.panels(ax, height=0.5 * rows[-1])
    angle = np.linspace(0, np.pi, 60)
    for j, stage in enumerate(cycle._stages):
        ax.text(
            0,
            at[j],
            style.text(stage.name, 13),
            ha="center",
            va="center",
            fontsize=8,
            bbox={"boxstyle": "round", "fc": "#EEF4F8", "ec": style.GREY},
        )
        for side, split, colour, line in (
            (1, stage.to, style.BLUE, "-"),
            (-1, stage.offspring_to, style.VERMILION, "--"),
        ):
            for i in split:
                start, end = at[j] + 0.15, at[i] - 0.15
                reach = 0.22 + 1.3 * (abs(i - j) / size) ** 0.8 if side < 0 else 0.25 + 0.5 * abs(i - j) / size
                x, y = side * (0.5 + reach * np.sin(angle)), start + (end - start) * (1 - np.cos(angle)) / 2
                ax.plot(x, y, line, color=colour, linewidth=1, label="Survival" if side > 0 else "Offspring")
                ax.annotate(
                    "",
                    (side * 0.42, y[-1]),
                    (side * 0.55, y[-1]),
                    arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0},
                )
        lines = [f"to {style.text(cycle.classes[i], 60)}: {_label(stage.survival, stage.to, i)}" for i in stage.to] or [
            "dies"
        ]
        lines += [f"offspring: {_label(stage.fecundity, {0: None}, 0)}"] if stage.breeds else []
        ax.text(1.4, at[j], "\n".join(lines), va="center", fontsize=8)
    ax.set(xlim=(-2.1, 4.2), ylim=(rows[-1], 0))
    ax.set_axis_off()
    style.legend([ax])
    return ax
