"""Simulated tables of every kind, and what the reader makes of them."""

import re
import tomllib

import numpy as np
import pandas as pd

import bayesdemog as bd

YEARS = np.arange(1994, 2008)
RNG = np.random.default_rng(27)
CYCLE = {
    "classes": {
        "young": {"survival": "sj", "to": "adult"},
        "adult": {"survival": "s", "to": "adult", "fecundity": "f"},
    }
}


def _structured(**sections):
    return bd.StructuredModel(CYCLE, **sections)


# Each kind's model, and its name in [data].
KINDS = {
    "census": (bd.ReproductiveValueModel(), "census"),
    "classes": (_structured(), "census"),
    "index": (bd.ReproductiveValueModel(surveys={"walks": {"scale": {}}}), "walks"),
    "harvest": (bd.ReproductiveValueModel(), "removals"),
    "cull": (_structured(), "removals"),
    "releases": (bd.ReproductiveValueModel(), "releases"),
    "survival": (_structured(), "survival"),
    "fecundity": (_structured(), "fecundity"),
    "herd": (_structured(surveys={"herd": {"counted": ["young"], "among": ["young", "adult"]}}), "herd"),
    "nests": (_structured(samples={"x": {"rate": "q", "error": "binomial"}}), "x"),
    "collars": (_structured(samples={"x": {"rate": "s", "error": "binomial"}}), "x"),
    "broods": (_structured(samples={"x": {"rate": "f", "error": "poisson"}}), "x"),
    "estimates": (_structured(samples={"x": {"rate": "s", "error": "normal"}}), "x"),
    "rings": (_structured(recaptures={"x": {"marked_as": "adult", "detection": "p"}}), "x"),
    "dead": (_structured(recoveries={"x": {"marked_as": "adult", "reporting": "r"}}), "x"),
    "individuals": (_structured(), "individuals"),
}
_ADDED = ("count", "at_risk", "survived", "mothers", "offspring", "total", "trials", "events", "animals")


def read(kind, source, **options):
    model, name = KINDS[kind]
    return model._definition.sources.read(**{name: {"path": source, **options}})


def meaning(kind, source, **options):
    """All that the likelihood takes from a table, whatever the order of its rows or how they are split."""
    rows = read(kind, source, **options).tables[KINDS[kind][1]].drop(columns=["place", "pairs"], errors="ignore")
    if kind not in ("census", "classes", "index", "individuals") and (added := [c for c in rows if c in _ADDED]):
        rows = rows.groupby([c for c in rows if c not in added], as_index=False)[added].sum()
    return sorted(rows.round(8).fillna(-1).itertuples(index=False, name=None))


def said(kind, source, **options):
    data = read(kind, source, **options)
    return " ".join([*data.notes, *data.reading])


def advice(message):
    """The table's options that a message offers, in its order, as a model file would read them."""
    offers = re.findall(r'(?<!\[sites\] )\b[a-z_]+ = (?:\{.*?\}|\[.*?\]|"[^"]*"|true|false|\d+(?:\.\d+)?)', message)
    return [tomllib.loads(offer) for offer in offers if "..." not in offer]


def yearly(**columns):
    return pd.DataFrame({"year": YEARS} | columns)


def stacked(*frames):
    return pd.concat(frames).sort_values("year", kind="stable", ignore_index=True)


def draw(low, high, size=None):
    return RNG.integers(low, high, size or len(YEARS))


def by_class(make):
    return stacked(*(yearly(**{"class": name}, **make()) for name in ("young", "adult")))


def _collars():
    at_risk = draw(25, 60)
    return {"at_risk": at_risk, "survived": RNG.binomial(at_risk, 0.8)}


def _histories(animals=260, years=7, survival=0.7, detection=0.5):
    since = np.arange(years) - RNG.integers(0, years - 1, (animals, 1))
    alive = (since >= 0) & (since < RNG.geometric(1 - survival, (animals, 1)))
    return 1 * (alive & ((since == 0) | (RNG.random(alive.shape) < detection)))


def m_array(seen):
    """Release × next capture, and never."""
    cells = np.zeros((seen.shape[1] - 1, seen.shape[1]), dtype=int)
    for row in seen:
        times = np.flatnonzero(row)
        for now, then in zip(times, [*times[1:], seen.shape[1]], strict=True):
            if now < len(cells):
                cells[now, then - 1] += 1
    return cells


def _records():
    model = bd.StructuredModel(CYCLE, rates={"sj": 0.6, "s": 0.8, "f": 0.35}, initial={"counts": [8, 20]})
    return model.simulate(8, seed=1, individuals=True)["individuals"][["id", "year", "class", "survived", "offspring"]]


HERD = np.rint(800 * np.exp(RNG.normal(0, 0.06, len(YEARS)).cumsum())).astype(int)
SEEN, OCCASIONS = _histories(), [str(year) for year in YEARS[:7]]
CELLS, CLUTCH = m_array(SEEN), draw(1, 4, 12 * len(YEARS))
CLEAN = {
    "census": yearly(count=HERD),
    "classes": by_class(lambda: {"count": HERD + draw(0, 40)}),
    "index": yearly(count=HERD // 7),
    "harvest": yearly(count=draw(70, 140)),
    "cull": by_class(lambda: {"count": draw(15, 60)}),
    "releases": yearly(count=draw(10, 40)),
    "survival": by_class(_collars),
    "fecundity": yearly(**{"class": "adult"}, mothers=draw(40, 60), offspring=draw(10, 30)),
    "herd": yearly(count=draw(20, 50), total=draw(150, 200)),
    "nests": pd.DataFrame({"year": YEARS.repeat(12), "trials": CLUTCH, "events": RNG.binomial(CLUTCH, 0.8)}),
    "collars": yearly(**_collars()).rename(columns={"at_risk": "trials", "survived": "events"}),
    "broods": yearly(trials=draw(20, 50), events=draw(60, 150)),
    "estimates": yearly(estimate=draw(78, 90) / 100, se=0.03),
    "rings": pd.DataFrame(SEEN, columns=OCCASIONS),
    "dead": yearly().iloc[:6].assign(**dict(zip([*OCCASIONS[1:], "never"], CELLS.T, strict=True))),
    "individuals": _records(),
}
