"""Planning a batch, writing each result as it finishes, and resuming."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog.batch.jobs import DONE, Job, data_by_group, folder_name, run_job
from bayesdemog.batch.workers import in_processes, on_cluster
from bayesdemog.errors import InputError, choice
from bayesdemog.files import PathLike, ensure_folder, kept_on_failure, replace_together, write_csv
from bayesdemog.inference.settings import ENGINES, checked_settings
from bayesdemog.machine import cores_to_use, seed_to_use
from bayesdemog.models.base import Model
from bayesdemog.problem.specification import definition_of
from bayesdemog.progress import phase, showing
from bayesdemog.tables.data import Data

_RESULTS = ("fit.nc", "summary.csv", "diagnostics.json")
_DIAGNOSTICS = ("ok", "engine", "max_r_hat", "min_ess", "divergences")


def fit_many(
    models: Model | Mapping[str, Model],
    census: Any = None,
    *,
    out: PathLike,
    by: str | None = None,
    seed: int = 0,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    engine: str = "auto",
    workers: int | None = None,
    cluster: Any = None,
    progress: bool = True,
    time_limit: float | None = None,
    **tables: Any,
) -> pd.DataFrame:
    """Fit a model to each of many populations, or several models to one census, or both.

    Each fit goes to a folder of its own as it finishes, and a rerun fits only what is missing or has changed.

    Args:
        models: A model, or several by name.
        census: As for `fit`; by default each model's own.
        out: The folder for the results.
        by: The column that names the population. A table without it is shared by all.
        seed: Each fit's seed follows from this and its name, so the order of work changes nothing.
        draws: As for `fit`.
        tune: As for `fit`.
        chains: As for `fit`.
        engine: As for `fit`.
        workers: How many local processes to use; by default one for each core.
        cluster: A Dask client or a scheduler's address, in place of `workers`.
        progress: Whether to show on standard error how many fits are done.
        time_limit: The seconds that each fit has to itself; by default 600.
        **tables: Any other table, as for `fit`.

    Returns:
        The summaries of all fits, with their `model` or `population`, diagnostics, `warnings` and `folder`. A fit that
            could not be made has one row, with its `error`. The same is written to `summary.csv` in `out`.

    Examples:
        >>> walk = bd.ReproductiveValueModel()
        >>> table = bd.fit_many(walk, "study/census.csv", by="class", out="results", workers=1, progress=False)
        >>> sorted(set(table["population"]))
        ['adult', 'yearling']
    """
    named = {"": models} if isinstance(models, Model) else models
    if not isinstance(named, Mapping) or not named or not all(isinstance(model, Model) for model in named.values()):
        raise InputError("fit_many takes a model, or a dict of models by name.")
    if by is None and isinstance(models, Model):
        raise InputError("fit_many needs `by`, the column that names the population, or several models.")
    if cluster is not None and workers is not None:
        raise InputError("Give either workers or a cluster, not both.")
    options: dict[str, Any] = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "engine": engine,
        "time_limit": time_limit,
    }
    checked_settings(draws, tune, chains, workers, time_limit)
    choice(engine, ENGINES, "engine")
    seed, out = seed_to_use(seed), Path(out)
    plan: dict[tuple[str, str], Job | Exception] = {}
    for model_name, model in named.items():
        for group, data in _data_sets(model, tables | {"census": census}, by).items():
            name = "-".join(filter(None, (str(model_name), group)))
            while any(isinstance(job, Job) and job.name == name for job in plan.values()):
                name += "+"
            plan[str(model_name), group] = (
                data
                if isinstance(data, InputError)
                else Job(name, definition_of(model).stored_spec(), data, options, seed)
            )
    jobs = [job for job in plan.values() if isinstance(job, Job)]
    ensure_folder(out, (folder_name(job.name) for job in jobs))

    pending, failures = [job for job in jobs if not _is_done(job, out)], {}
    results = (
        in_processes(run_job, pending, cores_to_use(workers))
        if cluster is None
        else on_cluster(run_job, pending, cluster)
    )
    with showing(progress), phase(f"Fits ({len(pending)} of {len(jobs)} to do)", len(pending)) as advance:
        for job, result in results:
            if isinstance(result, BaseException):
                failures[job.name] = result
            else:
                _store(job, result, out)
            advance(1)
    frames = []
    for (model_name, group), planned in plan.items():
        outcome = failures.get(planned.name, planned) if isinstance(planned, Job) else planned
        keys = {"model": model_name} if model_name else {}
        frames.append(_rows(outcome, out, keys | ({"population": group} if by else {})))
    combined = pd.concat(frames, ignore_index=True)
    combined = combined[[*combined.columns.drop("error"), "error"]]
    write_csv(out / "summary.csv", combined)
    return combined


def _data_sets(model: Model, tables: Mapping[str, Any], by: str | None) -> dict[str, Data | InputError]:
    if by is not None:
        return data_by_group(model, tables, by)
    try:
        return {"": definition_of(model).sources.read(**tables)}
    except InputError as error:
        return {"": error}


def _sizes(folder: Path) -> dict[str, int]:
    return {name: (folder / name).stat().st_size for name in _RESULTS}


def _is_done(job: Job, out: Path) -> bool:
    folder = out / folder_name(job.name)
    try:
        done = json.loads((folder / DONE).read_text("utf-8"))
        return bool(done["fingerprint"] == job.fingerprint and done["sizes"] == _sizes(folder))
    except (OSError, ValueError, KeyError):
        return False


def _store(job: Job, files: Mapping[str, bytes], out: Path) -> None:
    sizes = {name: len(files[name]) for name in _RESULTS}
    done = json.dumps({"name": job.name, "fingerprint": job.fingerprint, "sizes": sizes})
    with kept_on_failure(files):
        replace_together(out / folder_name(job.name), {**files, DONE: done.encode()})


def _rows(outcome: Job | BaseException, out: Path, keys: dict[str, str]) -> pd.DataFrame:
    if isinstance(outcome, BaseException):
        message = str(outcome) if isinstance(outcome, InputError) else f"{type(outcome).__name__}: {outcome}"
        return pd.DataFrame([keys | {"ok": False, "warnings": "", "error": message}])
    folder = out / folder_name(outcome.name)
    summary = pd.read_csv(folder / "summary.csv")
    diagnostics = json.loads((folder / "diagnostics.json").read_text("utf-8"))
    table = summary.assign(
        **keys,
        **{key: diagnostics[key] for key in _DIAGNOSTICS},
        warnings=" ".join(diagnostics.get("warnings", ())),
        folder=folder.name,
        error="",
    )
    return table[[*keys, *table.columns.drop(list(keys))]]
