"""Names and dimensions: between flat draws ("rate[f]") and labelled variables (rate, by rate_name)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.description.series import Autoregression
from bayesdemog.expression import Array
from bayesdemog.theory.series import elasticity_labels

_MATRIX = ("to_class", "class")
DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["rate", "rate_elasticity"], ("rate_name",)),
    **dict.fromkeys(["environment_sd", "autocorrelation"], ("factor",)),
    **dict.fromkeys(
        ["stable_structure", "reproductive_value", "life_expectancy", "tau_empirical_by_class"], ("class",)
    ),
    **dict.fromkeys(["offspring_dispersion", "dying_mother_ratio"], ("breeder",)),
    **dict.fromkeys(["mean_matrix", "sensitivity", "elasticity"], _MATRIX),
    **dict.fromkeys(["N", "ln_V", "relative_N"], ("year",)),
    **dict.fromkeys(["D_by_rate", "density_strength"], ("regulated_rate",)),
    "n": ("year", "class"),
    "environment": ("year", "factor"),
    "ln_N_variance": ("interval",),
    "coefficient": ("lag",),
    "density_elasticity": ("acting_on",),
}


# In `idata`, and in a summary only when asked for.
ON_REQUEST = (
    "n", "environment", "mean_matrix", "sensitivity", "elasticity", "life_expectancy", "ln_reference",
    "sigma2_e_absolute", "sigma2_d_absolute", "long_run_variance_absolute", "stable_equilibrium",
    "first_year_level", "first_year_share",  # in fits that version 0.2.0 saved
)  # fmt: skip


UNSCALED = "unscaled_"  # marks a variable that is in arbitrary units, and kept only to work with
_NEED_A_SCALE = (
    "N", "n", "ln_V", "sigma2_d", "sigma2_d_absolute", "K", "K_total", "density_reference", "ln_reference",
)  # fmt: skip


def population_coords(population: Population) -> dict[str, list[Any]]:
    classes = list(population.classes)
    return {
        "class": classes,
        "to_class": classes,
        "rate_name": list(population.rates),
        "factor": [factor.name for factor in population.factors],
        "regulated_rate": list(population.density.rates if population.density else ()),
    }


def autoregression_coords(series: Autoregression) -> dict[str, list[Any]]:
    return {"lag": list(range(1, series.lags + 1)), "acting_on": elasticity_labels(series.lags)}


@dataclass(frozen=True)
class Variables:
    values: dict[str, tuple[tuple[str, ...], Array]]  # the dimensions after the first, which is the draw
    coords: dict[str, list[Any]]

    @classmethod
    def of(cls, draws: Draws, coords: Mapping[str, list[Any]]) -> "Variables":
        grouped: dict[str, dict[str | None, Array]] = {}
        for name, array in draws.items():
            stem, bracket, label = name.partition("[")
            grouped.setdefault(stem, {})[label[:-1] if bracket else None] = array
        values, known = {}, dict(coords)
        for stem, parts in grouped.items():
            if None in parts:
                values[stem] = (DIMENSIONS[stem] if parts[None].ndim > 1 else (), parts[None])
                continue
            (dimension,) = DIMENSIONS.get(stem, (f"{stem}_name",))
            if known.setdefault(dimension, list(parts)) != list(parts):
                dimension = f"{stem}_name"
                known[dimension] = list(parts)
            values[stem] = ((dimension,), np.stack(list(parts.values()), axis=1))
        values = {name: entry for name, entry in values.items() if entry[1].size}
        used = {dimension for dimensions, _ in values.values() for dimension in dimensions}
        return cls(values, {name: labels for name, labels in known.items() if name in used})

    def without_scale(self) -> "Variables":
        """What needs numbers of animals is set aside, and sizes are given relative to the first year's."""
        values = {UNSCALED + name if name in _NEED_A_SCALE else name: entry for name, entry in self.values.items()}
        if "N" in self.values:
            dimensions, size = self.values["N"]
            with np.errstate(all="ignore"):
                values["relative_N"] = dimensions, size / size[:, :1]
        return Variables(values, self.coords)

    def flat(self, names: list[str]) -> Draws:
        """One series for each element of these variables."""
        flat = {}
        for name in names:
            dimensions, array = self.values[name]
            for index in np.ndindex(array.shape[1:]):
                labels = ", ".join(str(self.coords[d][i]) for d, i in zip(dimensions, index, strict=True))
                flat[f"{name}[{labels}]" if dimensions else name] = array[:, *index]
        return flat

    def usual_rows(self) -> Draws:
        """Those of a summary, and those that the diagnostics judge."""
        names = [name for name in self.values if name not in ON_REQUEST and not name.startswith(UNSCALED)]
        return self.flat(sorted(names, key=lambda name: name in ("N", "ln_V", "relative_N")))

    def draws(self) -> Draws:
        """Whole arrays by name, and the elements of the short vectors by flat name."""
        short = [
            name for name, (dimensions, _) in self.values.items() if len(dimensions) == 1 and "year" not in dimensions
        ]
        return {name.removeprefix(UNSCALED): array for name, (_, array) in self.values.items()} | self.flat(short)

    def first(self) -> dict[str, Any]:
        """The first draw as plain values: vectors by label, matrices as lists of rows."""
        plain = {}
        for name, (dimensions, array) in self.values.items():
            row = array[0].tolist()
            plain[name] = (
                dict(zip(map(str, self.coords[dimensions[0]]), row, strict=True)) if len(dimensions) == 1 else row
            )
        return plain
