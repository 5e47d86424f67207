"""Histories that tell the class: very many of them, and many sightings of unknown class."""

import tempfile
from pathlib import Path
from typing import Any

import bayesdemog as bd
from tests.benchmarks.measure import Cost, Figure, bayesdemog, figures_section
from tests.verification.page import Section

MOST_SECONDS, MOST_MEGABYTES = 60, 1000
HISTORIES, YEARS, SITES = 100_000, 30, "ABCDEF"

type Study = tuple[dict[str, Any], dict[str, float], int, int]  # sections, true rates, years, marked a code and year


def six_sites() -> Study:
    """Animals may move from any site to any other, and each site has its own survival and detection."""
    classes = {
        x: {"survival": f"s_{x}", "to": {y: "rest" if y == x else [0.2, f"leaves_{x}"] for y in SITES}} for x in SITES
    }
    rings = {"seen_as": {x: x for x in SITES}, "detection": {x: f"p_{x}" for x in SITES}}
    truth = {}
    for i, x in enumerate(SITES):
        truth |= {f"s_{x}": 0.72 + 0.03 * i, f"p_{x}": 0.7 - 0.08 * i, f"leaves_{x}": 0.1 + 0.04 * i}
    sections = {"life_cycle": {"classes": classes}, "recaptures": {"rings": rings}}
    return sections, truth, YEARS, -(-HISTORIES // (len(SITES) * (YEARS - 1)))


def unsure_breeders() -> Study:
    """Two sightings in five leave the class unknown, and survival varies by year."""
    classes = {
        "young": {"survival": "s_young", "to": {"breeder": "starts", "young": "rest"}},
        "breeder": {"survival": "s", "to": {"resting": "skips", "breeder": "rest"}},
        "resting": {"survival": "s", "to": {"breeder": "returns", "resting": "rest"}},
    }
    rings = {
        "seen_as": {"Y": "young", "B": "breeder", "R": "resting"},
        "detection": {"young": "p_young", "breeder": "p_breeder", "resting": "p_resting"},
        "unsure": {"code": "U", "rate": "untold"},
        "found_dead": "D",
        "reporting": "found",
    }
    truth = {"s_young": 0.7, "s": 0.87, "starts": 0.35, "skips": 0.2, "returns": 0.45}
    truth |= {"p_young": 0.3, "p_breeder": 0.75, "p_resting": 0.35, "untold": 0.4, "found": 0.12}
    environment = {"winter": {"rates": ["s"], "autocorrelation": 0}}
    return (
        {"life_cycle": {"classes": classes}, "recaptures": {"rings": rings}, "environment": environment},
        truth,
        22,
        65,
    )


def write_study(study: Study, folder: Path) -> Path:
    """The model file, with default priors, beside its simulated table."""
    sections, truth, years, marked = study
    steady = {name: keys | {"sd": 0.3} for name, keys in sections.get("environment", {}).items()}
    true = bd.StructuredModel(**sections | {"environment": steady}, rates=truth)
    true.simulate(years, seed=1, marked=marked)["rings"].to_csv(folder / "rings.csv", index=False)
    (folder / "model.toml").write_text(bd.StructuredModel(**sections).to_toml() + '\n[data]\nrings = "rings.csv"\n')
    return folder / "model.toml"


def _cost(study: Study) -> Cost:
    with tempfile.TemporaryDirectory() as scratch:
        model = write_study(study, Path(scratch))
        return bayesdemog("fit", model, "--out", Path(scratch) / "out", "--seed", 1, "--quiet")


def run() -> Section:
    many, unsure = _cost(six_sites()), _cost(unsure_breeders())
    figures = [
        Figure(f"{HISTORIES:,} histories over {YEARS} years, among six sites", many.cpu, "CPU s", MOST_SECONDS),
        Figure("its memory", many.megabytes, "MB", MOST_MEGABYTES),
        Figure("4,095 histories over 22 years in three classes, 40% of sightings unsure", unsure.cpu, "CPU s"),
        Figure("its memory", unsure.megabytes, "MB", MOST_MEGABYTES),
    ]
    method = (
        "Each is the whole `bayesdemog fit` process on a warm cache, with reading and report, on simulated histories "
        "and default settings. Animals move between all six sites, each with its own constant rates. The second study "
        "has dead recoveries, and year effects on survival."
    )
    return figures_section("Histories that tell the class", method, figures)
