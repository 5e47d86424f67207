"""One fit of a batch: its inputs, its fingerprint, and the work itself."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesdemog.errors import InputError
from bayesdemog.evidence.sites import forms_of, main_source
from bayesdemog.models.base import Model
from bayesdemog.models.model_file import model_from_spec
from bayesdemog.problem.specification import definition_of
from bayesdemog.tables.data import Data
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.groups import Groups
from bayesdemog.version import __version__

DONE = "job.json"  # written last, so that it vouches for the files beside it
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # also with anything after a dot


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def folder_name(name: str) -> str:
    """A name that is safe on any file system, and different for different names, even where case is ignored."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", name) and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:40] or "fit"
    return f"{'fit-' if _WINDOWS_DEVICE.fullmatch(stem) else ''}{stem}.{_digest(name)[:8]}"


@dataclass(frozen=True)
class Job:
    name: str
    spec: dict[str, Any]
    data: Data
    options: dict[str, Any]
    batch_seed: int

    @property
    def seed(self) -> int:
        """From the name, so that neither the order of work nor the other jobs matter."""
        return int(_digest(f"{self.batch_seed} {self.name}")[:7], 16)

    @property
    def fingerprint(self) -> str:
        tables = {
            name: table.drop(columns="place", errors="ignore").to_csv() for name, table in self.data.tables.items()
        }
        spec = {key: value for key, value in self.spec.items() if key != "data"}
        facts = (self.data.first_listed_year, self.data.whole_population, self.data.index_reason)
        return _digest(json.dumps([__version__, spec, tables, facts, self.options, self.seed]))


def run_job(job: Job) -> dict[str, bytes]:
    """The files of the result, by name. The caller writes them, since a worker may be on another machine."""
    from bayesdemog.results.fit import result_files
    from bayesdemog.results.fitting import fit_model

    fit = fit_model(
        definition_of(model_from_spec(job.spec)), job.data, seed=job.seed, cores=1, progress=False, **job.options
    )
    return result_files(fit)


def data_by_group(model: Model, tables: Mapping[str, Any], by: str) -> dict[str, Data | InputError]:
    """Each population's data, or what is wrong with it. A table without the column `by` is shared by all."""
    definition = definition_of(model)
    if definition.sites and [folded(by)] == list(map(folded, definition.sites.by)):
        raise InputError(
            f'[sites] fits all of "{by}" together, and a batch by it would fit each alone. Remove [sites], or use fit.'
        )
    sources = definition.sources.merged(tables)
    if (main := main_source(definition.study, sources)) is None:
        raise InputError("A batch needs a census, or other data, with a column that names the population.")
    forms = forms_of(definition.study)
    groups = {name: Groups(x, name, by, name == main, forms[name]) for name, x in sources.items()}
    found: dict[str, Data | InputError] = {}
    for label in groups[main].labels:
        own = {name: source for name, table in groups.items() if (source := table.source_of(label)) is not None}
        try:
            found[label] = definition.sources.read_these(own)
        except InputError as error:
            found[label] = error
    return found
