"""s, σ²_e, σ²_d and D, each split into parts that add up to it."""

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, choice
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.summary import estimates
from bayesdemog.theory.equilibrium import D_PARTS, equilibrium_in_parts

SPLIT = ("s", "sigma2_e", "sigma2_d", "D")


def _of_growth(draws: Draws) -> Draws:
    parts = {"r": draws["r"], "-sigma2_e/2": -draws["sigma2_e"] / 2, "tau/lambda": draws["tau"] / draws["lambda"]}
    rest = draws["s"] - sum(parts.values())
    return parts | ({"higher orders": rest} if np.any(np.abs(rest) > 1e-9) else {})


def _parts(posterior: Posterior, name: str) -> Draws:
    """Those that are not always zero, and last the total."""
    draws, dynamics = posterior.draws, posterior.dynamics
    if choice(name, SPLIT, "quantity") not in draws or (name == "s" and "tau" not in draws):
        raise InputError(f"This fit has no {name} to split.")
    if name == "s":
        return _of_growth(draws) | {"total": draws[name]}
    if name == "D" and "density_elasticity" in draws:
        return dict(zip(dynamics.coords["acting_on"], -draws["density_elasticity"].T, strict=True)) | {
            "total": draws[name]
        }
    if not (structured := dynamics.structured):
        raise InputError(f"Splitting {name} by class and rate needs a structured model.")
    population, known = structured.population, draws | structured.last_levels(draws)
    if name == "D":
        assert population.density is not None
        split, rates = equilibrium_in_parts(population, known)[D_PARTS], [*population.density.rates, "immigration"]
    else:
        split, rates = structured.growth.variance_parts(known)[f"{name} parts"], ["survival", "fecundity"]
    each = {
        f"{label}: {rate}": split[:, j, k] for j, label in enumerate(population.classes) for k, rate in enumerate(rates)
    }
    return {label: x for label, x in each.items() if (np.abs(x) > 1e-12).any()} | {"total": draws[name]}


def parts_table(posterior: Posterior, name: str) -> pd.DataFrame:
    parts = _parts(posterior, name)
    table, share = estimates(parts).rename_axis("part"), np.isfinite(parts["total"]).mean()
    return table if share == 1 else table.assign(share_of_draws=share)
