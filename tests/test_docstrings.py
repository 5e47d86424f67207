"""Everything public explains each of its arguments, and its examples run."""

import dataclasses
import doctest
import inspect
import re
import shutil
from functools import cached_property, partial, partialmethod

import pytest

import bayesdemog as bd
from bayesdemog.batch import runner
from bayesdemog.checks.loo import Loo
from bayesdemog.inference.diagnostics import Diagnostics
from bayesdemog.inference.settings import Settings
from bayesdemog.models.base import Model
from bayesdemog.simulation.extinction import Extinction
from tests.support import ROOT

RESULTS = (Diagnostics, Extinction, Loo)  # users are handed these, so their fields are attributes and not arguments
WITHOUT_PUBLIC_METHODS = (bd.InputError, bd.Scenario)
SHORT = {"draws": 100, "tune": 60, "chains": 2}  # for the examples' fits and refits, in place of the defaults


def public():
    """By qualified name, so that what several classes inherit comes once."""
    found = [getattr(module, name) for module in (bd, bd.plots, bd.systems) for name in module.__all__]
    found = [item for item in (*found, *RESULTS) if callable(item)]
    for kind in [item for item in found if inspect.isclass(item) and item not in WITHOUT_PUBLIC_METHODS]:
        members = [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
        found += [x for x in members if inspect.isroutine(x) or isinstance(x, property | cached_property)]
    functions = [getattr(item, "fget", None) or getattr(item, "func", item) for item in found]
    names = [f"{function.__module__}.{function.__qualname__}".removeprefix("bayesdemog.") for function in functions]
    return dict(zip(names, found, strict=True))


PUBLIC = public()
CALLABLE = {name: item for name, item in PUBLIC.items() if callable(item)}


def entries(item, section):
    block = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.cleandoc(item.__doc__ or ""), re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", block[1], re.MULTILINE) if block else []


def test_everything_public_has_a_docstring_of_its_own():
    assert [name for name, item in PUBLIC.items() if not item.__doc__] == []


@pytest.mark.parametrize("name", CALLABLE)
def test_a_docstring_has_exactly_the_arguments_and_a_result_and_an_example(name):
    item = CALLABLE[name]
    assert ">>>" in item.__doc__
    if item in RESULTS:
        assert entries(item, "Attributes") == [x.name for x in dataclasses.fields(item) if not x.name.startswith("_")]
    elif item is not bd.InputError:
        signature = inspect.signature(item)
        assert entries(item, "Args") == [parameter for parameter in signature.parameters if parameter != "self"]
        assert ("Returns:" in item.__doc__) == (not inspect.isclass(item) and signature.return_annotation is not None)


@pytest.fixture(scope="module")
def study(project, tmp_path_factory):
    """The files that the examples open. `study` is what `bayesdemog init` and `fit` write."""
    folder = tmp_path_factory.mktemp("examples")
    shutil.copytree(project, folder / "study")
    shutil.copy(ROOT / "tests" / "stored" / "simulated_format_1_records.nc", folder / "records.nc")
    adults = {"path": project / "census.csv", "select": {"class": "adult"}}
    models = {"walk": bd.ReproductiveValueModel(), "regulated": bd.AutoregressiveModel({"age_at_maturity": 1})}
    for name, model in models.items():
        model.fit(adults, seed=1, progress=False, **SHORT).save(folder / f"{name}.nc")
    colonies = bd.ReproductiveValueModel(dynamics={"s": {"mean": 0, "sd": 0.05}}, sites={"by": "site", "pooled": ["s"]})
    counts = colonies.simulate(10, seed=1, sites=3)["census"]
    colonies.fit(counts, seed=1, progress=False, **SHORT).save(folder / "sites.nc")
    model, fit = bd.load_model(folder / "study" / "model.toml"), bd.load_fit(folder / "study" / "out")
    return folder, {"bd": bd, "model": model, "fit": fit}


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
@pytest.mark.long
def test_an_example_runs(name, study, monkeypatch):
    folder, names = study
    monkeypatch.chdir(folder)
    monkeypatch.setattr(runner, "in_processes", lambda work, jobs, _: ((job, work(job)) for job in jobs))
    monkeypatch.setattr("bayesdemog.models.base.Model.fit", partialmethod(Model.fit, **SHORT))
    monkeypatch.setattr("bayesdemog.batch.fit_many", partial(runner.fit_many, **SHORT))
    monkeypatch.setattr("bayesdemog.checks.refits._SETTINGS", Settings(**SHORT))
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted and not failed, "".join(report)
