"""The elk and the black grouse beside the posteriors that Schaub and Kéry (2022) publish."""

import pandas as pd

import bayesdemog as bd
from tests.verification.page import OUTSIDE_DATA, ROOT, Section, markdown, outside_cases

LIMIT = 0.5  # published sds. The models differ a little, so this only shows a mistake.
_SEASONS = ("spring", "summer", "autumn", "winter")
_ELK = {f"{rate}[{t}]": (f"rate[{rate}]", 1987 + t) for rate in "hsfr" for t in range(1, 7)}
_ELK |= {f"Ntot[{t}]": ("N[total]", 1987 + t) for t in range(1, 7)}
_ELK |= {f"N[{age},{t}]": (f"N[age{age}]", 1987 + t) for age, t in ((1, 1), (2, 1), (16, 6), (17, 6))}
_GROUSE = {
    f"s[{age},{sex},{k}]": f"rate[{young}{bird}_{season}]"
    for age, young in ((1, "young_"), (2, ""))
    for sex, bird in ((1, "hen"), (2, "cock"))
    for k, season in enumerate(_SEASONS, start=1)
}
_GROUSE |= {"ann.s[2,1]": "rate[hen_yearly]", "ann.s[2,2]": "rate[cock_yearly]", "gamma": "rate[gamma]"}
_GROUSE |= {"mean.rho": "rate[rho]", "sigma.rho": "environment_sd[breeding]"}
_GROUSE |= {"mean.p": "rate[p]", "sigma.p": "environment_sd[search]"}
_YEARLY = {"rho[{}]": "rate[rho]", "p[{}]": "rate[p]", "Nls[2,1,{}]": "surveyed[summer: hen]"}
_YEARLY |= {"Nls[2,2,{}]": "surveyed[summer: cock]"}
_NAMES = {
    "elk": _ELK,
    "black_grouse": _GROUSE | {k.format(t): (ours, 1996 + t) for k, ours in _YEARLY.items() for t in (1, 20)},
}
_SHOWN = (
    "h[1] h[6] s[1] f[1] r[1] Ntot[1] Ntot[3] Ntot[6] ann.s[2,1] ann.s[2,2] mean.rho sigma.rho mean.p sigma.p "
    "Nls[2,1,1] Nls[2,1,20] Nls[2,2,20]"
)


def beside_published(name: str, fit: bd.Fit) -> pd.DataFrame:
    published = pd.read_csv(OUTSIDE_DATA / "data" / name / "published.csv", index_col="parameter")
    summary, yearly = fit.summary(), fit.yearly().set_index(["quantity", "year"])
    rows = {
        key: x
        for key, x in _NAMES[name].items()
        if key in published.index and (x in summary.index or x in yearly.index)
    }
    ours = pd.DataFrame(
        {key: (yearly if isinstance(x, tuple) else summary).loc[x, ["mean", "sd"]] for key, x in rows.items()}
    ).T
    table = published.join(ours, how="inner", rsuffix="_ours")
    labels = {key: f"`{x[0]}`, {x[1]}" if isinstance(x, tuple) else f"`{x}`" for key, x in rows.items()}
    return table.assign(shift=(table["mean_ours"] - table["mean"]) / table["sd"], label=pd.Series(labels), study=name)


def _fit(name: str) -> bd.Fit:
    return bd.load_model(ROOT / "models" / f"{name}.toml", data=OUTSIDE_DATA / "data").fit(seed=1, progress=False)


def run() -> Section:
    outside_cases()
    fits = {name: _fit(name) for name in _NAMES}
    table = pd.concat(beside_published(name, fit) for name, fit in fits.items())
    shown = pd.DataFrame(
        {
            "study": row.study.replace("_", " "),
            "quantity": row.label,
            "published": f"{row.mean:.4g} ± {row.sd:.3g}",
            "ours": f"{row.mean_ours:.4g} ± {row.sd_ours:.3g}",
            "shift (sd)": f"{row.shift:+z.2f}",
        }
        for row in table.loc[_SHOWN.split()].itertuples()
    )
    worst = [
        f"of {len(rows)} for the {str(name).replace('_', ' ')}, {rows['shift'].abs().max():.2f} sd "
        f"({rows['label'][rows['shift'].abs().idxmax()]})"
        for name, rows in table.groupby("study", sort=False)
    ]
    sound = all(fit.diagnostics.ok for fit in fits.values())
    text = (
        "`models/elk.toml` and `models/black_grouse.toml`, on default settings, beside the posterior means and sds of "
        f"Schaub and Kéry (2022, chapters 17 and 15). {'Both fits pass their' if sound else 'A fit fails its'} "
        f"diagnostics. The largest shift is, {', and '.join(worst)}. [The models' notes](../../models/README.md) say "
        "how the models differ."
    )
    return Section("Elk and black grouse", f"{text}\n\n{markdown(shown)}", sound and table["shift"].abs().max() < LIMIT)
