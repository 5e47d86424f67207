"""Simulates the tables in docs/examples: `python -m docs.manual.example_data`.

It does not use bayesdemog, so a recipe that finds these rates again shows that its model file means what it says.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "examples"


def counted(rng, numbers, sd):
    return np.round(np.array(numbers) * rng.lognormal(0, sd, np.shape(numbers))).astype(int)


def by_year(values, columns, last=2024):
    return pd.DataFrame(values, pd.RangeIndex(last + 1 - len(values), last + 1, name="year"), columns)


def ibex(rng):
    """Fecundity is 0.22 at 100 adults, and falls with their number. The untidy copy has a code and a slip."""
    n = [(12, 30)]
    for _ in range(34):
        yearlings, adults = n[-1]
        f = 0.22 * np.exp(-0.7 * (adults / 100 - 1) + rng.normal(0, 0.25))
        n.append((rng.poisson(f * adults), rng.binomial(yearlings, 0.8) + rng.binomial(adults, 0.88)))
    counts = by_year(counted(rng, n, 0.08), ["yearling", "adult"]).astype("Int64")
    counts.loc[[2003, 2011, 2012]] = pd.NA
    untidy = counts[["adult"]].fillna(9999)
    untidy.loc[2016, "adult"] *= 10
    return {"ibex": counts, "untidy": untidy}


def two_sexes(rng):
    n = [(40, 150, 80)]
    for _ in range(19):
        calves, hinds, stags = n[-1]
        females, males, _ = rng.multinomial(calves, [0.35, 0.35, 0.3])
        born = rng.binomial(hinds, expit(logit(0.35) + rng.normal(0, 0.3)))
        n.append((born, females + rng.binomial(hinds, 0.9), males + rng.binomial(stags, 0.78)))
    return {"two_sexes": by_year(counted(rng, n, 0.06), ["calf", "hind", "stag"])}


def post_breeding(rng):
    n = [(120, 150)]
    for _ in range(19):
        fledglings, adults = n[-1]
        breeders = rng.binomial(fledglings, expit(logit(0.35) + rng.normal(0, 0.3))) + rng.binomial(adults, 0.7)
        n.append((rng.poisson(0.85 * breeders), breeders))
    return {"post_breeding": by_year(counted(rng, n, 0.06), ["fledgling", "adult"])}


def index(rng):
    size = np.exp(np.cumsum(rng.normal(-0.03, 0.08, 30)))
    return {"index": by_year(np.round(4 * size * rng.lognormal(0, 0.1, 30), 2), ["birds_per_km"])}


def harvest(rng):
    n, shot = [(60, 240)], []
    for _ in range(19):
        calves, adults = n[-1]
        grown = rng.binomial(calves, 0.8) + rng.binomial(adults, 0.92)
        shot.append(rng.binomial(grown, rng.uniform(0.06, 0.16)))
        n.append((rng.binomial(adults, expit(logit(0.27) + rng.normal(0, 0.25))), grown - shot[-1]))
    return {"herd": by_year(counted(rng, n, 0.06), ["calf", "adult"]), "herd_shot": by_year(shot, ["adult"], 2023)}


def terns(rng):
    """Growth is -0.03 with an sd of 0.04 between colonies. Their noise has an sd of 0.15 and a synchrony of 0.6."""
    colonies = {"Skerry": 900, "Long Spit": 400, "Holm": 250, "Saltings": 120, "Old Pier": 60, "Lagoon": 150}
    z = rng.normal(size=(20, 7))
    z = np.linalg.qr(z - z.mean(axis=0)).Q * np.sqrt(20)  # so that those figures hold exactly in so few years
    noise = np.sqrt(0.6) * z[:, :1] + np.sqrt(0.4) * z[:, 1:]
    sizes = list(colonies.values()) * np.exp(np.cumsum(rng.normal(-0.03, 0.04, 6) + 0.15 * noise, axis=0))
    counts = by_year(counted(rng, sizes, 0.1), list(colonies)).astype("Int64")
    counts.loc[:2019, "Lagoon"] = counts.loc[2018:, "Saltings"] = pd.NA
    return {"terns": counts}


def hunt(rng):
    """Each thousand days of hunting spares exp(-0.15) of the birds, and 70% of the bag is reported."""
    effort, n, bags = np.round(rng.uniform(0.4, 2.2, 19), 1), [(220, 260)], []
    for days in effort:
        shot = rng.binomial(n[-1], 1 - np.exp(-0.15 * days))
        adults = rng.binomial(n[-1] - shot, [0.55, 0.75]).sum()
        n.append((rng.poisson(0.85 * np.exp(rng.normal(0, 0.2)) * adults), adults))
        bags.append([*rng.binomial(shot, 0.7), days])
    return {
        "hunt_counts": by_year(counted(rng, n, 0.1), ["young", "adult"]),
        "hunt_bag": by_year(bags, ["young", "adult", "effort"], 2023).astype({"young": int, "adult": int}),
        "hunt_asked": by_year(
            np.column_stack([np.full(19, 20), rng.binomial(20, 0.7, 19)]), ["trials", "events"], 2023
        ),
    }


def m_array(rng, first_survival, survival, detection, ringed):
    """Birds that are caught again are released again, as adults."""
    years = len(survival)
    tables = {kind: np.zeros((years, years + 1), int) for kind in ringed}
    for t in range(years):
        for kind, table in tables.items():
            recaptured = sum(other[:, t - 1].sum() for other in tables.values()) if kind == "adult" and t else 0
            released = alive = ringed[kind] + recaptured
            for j in range(t, years):
                alive = rng.binomial(alive, first_survival[j] if kind == "nestling" and j == t else survival[j])
                table[t, j] = rng.binomial(alive, detection)
                alive -= table[t, j]
            table[t, -1] = released - table[t].sum()
    columns = [*range(2025 - years, 2025), "never"]
    frames = {kind: by_year(table, columns, 2023) for kind, table in tables.items()}
    return pd.concat(frames, names=["class"]).swaplevel()


def ipm(rng):
    sj, sa = (expit(logit(typical) + rng.normal(0, sd, 14)) for typical, sd in ((0.25, 0.3), (0.55, 0.2)))
    f, n = 3.5 * rng.lognormal(0, 0.15, 15), [100]
    for t in range(14):
        n.append(rng.poisson(n[-1] * f[t] / 2 * sj[t]) + rng.binomial(n[-1], sa[t]))
    return {
        "ipm_counts": by_year(rng.poisson(n), ["count"]),
        "ipm_rings": m_array(rng, sj, sa, 0.6, {"nestling": 80, "adult": 20}),
        "ipm_broods": by_year(np.column_stack([np.full(15, 30), rng.poisson(30 * f)]), ["trials", "events"]),
    }


if __name__ == "__main__":
    for study in (ibex, two_sexes, post_breeding, index, harvest, hunt, ipm, terns):
        for name, table in study(np.random.default_rng(1)).items():
            text = "# Simulated, not observed\n" + table.to_csv(lineterminator="\n")
            (FOLDER / f"{name}.csv").write_text(text, "utf-8", newline="\n")
