"""How often `compare` finds regulation and red noise, when they are there and when they are not."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from tests.verification.detection import ERROR, MOST_FALSE, QUICK, autoregression, series, two_stages, walk
from tests.verification.page import WORK, Section, markdown
from tests.verification.parallel import rows_of

LEAST_POWER, SERIES, YEARS, AHEAD = 0.8, 20, 60, 5
FIRST_SEED = 1000  # the verdict's least lead for forecasts was chosen on the series from seed 0


@dataclass(frozen=True)
class Question:
    name: str
    richer: bd.StructuredModel | bd.AutoregressiveModel | bd.ReproductiveValueModel
    null: bd.StructuredModel | bd.AutoregressiveModel | bd.ReproductiveValueModel
    truths: dict  # by whether the feature is present
    scores: dict  # years ahead, or None for LOO: whether that score is held to LEAST_POWER


def _questions() -> list[Question]:
    regulated = autoregression(dynamics={"mu_D": 0.8, "growth": 0, "sd": 0.3}, observation=ERROR)
    red = bd.ReproductiveValueModel(
        dynamics={"s": 0.03, "sd": 0.2, "autocorrelation": 0.8}, observation=ERROR | {"sd": 0.03}
    )
    crowding = {"rates": ["f"], "classes": ["age2"]}
    herd = {
        "environment": {"year": {"rates": ["f"], "sd": 0.3, "autocorrelation": 0}},
        "initial": {"counts": [1000, 2000]},
        "observation": ERROR,
    }
    return [
        Question(
            "red noise",
            bd.ReproductiveValueModel(dynamics={"autocorrelation": {}}),
            bd.ReproductiveValueModel(),
            {True: red, False: walk()},
            {None: True},
        ),
        Question(
            "regulation, error known",
            autoregression(observation=ERROR),
            autoregression(dynamics={"mu_D": 0}, observation=ERROR),
            {True: regulated, False: walk(sd=0.2)},
            {None: False, AHEAD: True},
        ),
        Question(
            "regulation, error estimated",
            autoregression(),
            autoregression(dynamics={"mu_D": 0}),
            {True: regulated, False: walk()},
            {None: False, AHEAD: False},
        ),
        Question(
            "regulation, two classes",
            two_stages(density=crowding, observation={}),
            two_stages(observation={}),
            {
                True: two_stages(density=crowding | {"strength": 2, "reference": 2000}, **herd),
                False: two_stages(**herd),
            },
            {None: False},
        ),
    ]


def _judge(task: tuple[Path, Path, int | None]) -> dict:
    richer, null, ahead = task
    table = bd.compare({"richer": bd.load_fit(richer), "null": bd.load_fit(null)}, ahead=ahead)
    return {
        "first": table.index[0] == "richer",
        "claimed": table.attrs["verdict"].startswith('The data favour "richer"'),
        "lead": table.loc["richer", "elpd"] - table.loc["null", "elpd"],
    }


def _rows(question: Question, present: bool) -> list[dict]:
    out, models = (
        WORK / "comparison" / f"{question.name}, {present}",
        {"richer": question.richer, "null": question.null},
    )
    fits = bd.fit_many(models, series(question.truths[present], YEARS, SERIES, FIRST_SEED), out=out, **QUICK)
    folders, rows = fits.groupby(["population", "model"])["folder"].first(), []
    for ahead, must_detect in question.scores.items():
        found = rows_of(_judge, [(*(out / folders[str(k), name] for name in models), ahead) for k in range(SERIES)])
        share = found["claimed"].mean()
        rows.append(
            {
                "question": question.name,
                "score": f"{ahead} years ahead" if ahead else "LOO",
                "feature": "present" if present else "absent",
                "median lead": f"{found['lead'].median():.1f}",
                "ranked first": found["first"].sum(),
                "claimed": found["claimed"].sum(),
                "met": (share >= LEAST_POWER or not must_detect) if present else share <= MOST_FALSE,
            }
        )
    return rows


def run() -> Section:
    table = pd.DataFrame([row for q in _questions() for present in (True, False) for row in _rows(q, present)])
    parts = [
        f"`compare` on {SERIES} series of {YEARS} years, between a model with the feature and one without, in two "
        "chains of 500 draws. Priors on noise and regulation are the defaults. *Claimed* means that the verdict "
        "favours the first model. The red series have autocorrelation 0.8, noise sd 0.2 and counting error 0.03. The "
        "regulated ones have `mu_D` 0.8, or with two classes a Gompertz strength of 2 in fecundity, and noise sd 0.3 "
        "and error 0.1. Without the feature, a series is a random walk with error 0.1 and noise sd 0.1 (0.2 where the "
        "error is known), or the same two classes unregulated.",
        markdown(table.drop(columns="met")),
        "LOO has little power for regulation, and forecasts have less when the counting error must be estimated; "
        "[Comparing models](../../docs/comparison.md#testing-for-regulation) says why.",
    ]
    return Section("Comparison", "\n\n".join(parts), bool(table["met"].all()))
