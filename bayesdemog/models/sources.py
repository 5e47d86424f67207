"""Where a model's tables are, and how each is to be read."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesdemog.description.sites import Sites
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.registry import Study
from bayesdemog.evidence.sites import read_sites
from bayesdemog.tables.data import Data

if TYPE_CHECKING:
    pass


class Sources:
    def __init__(self, given: Mapping[str, Any], study: Study, sites: Sites | None) -> None:
        self._given, self._study, self._sites = given, study, sites
        self.folder = Path.cwd()  # to which paths are relative
        self.data_folder: Path | None = None  # which holds the files instead

    def is_there(self, name: str | None) -> bool:
        """A table that is still to be collected, or simulated, is no obstacle to what needs none."""
        path = self.stated().get(name or "", {}).get("path")
        return path.is_file() if isinstance(path, Path) else path is not None

    def stated(self) -> dict[str, dict[str, Any]]:
        sources = {}
        for name, source in self._given.items():
            options = dict(source) if isinstance(source, Mapping) else {"path": source}
            path = options.setdefault("path", None)
            sources[name] = options | {"path": self._locate(path)} if isinstance(path, str) else options
        return sources

    def _locate(self, path: str) -> Path:
        if self.data_folder is None:
            return self.folder / path
        # The folder may hold the file itself, or the folders above it that the path names.
        parts = Path(path).parts
        tails = [self.data_folder.joinpath(*parts[start:]) for start in range(len(parts))]
        return next((tail for tail in tails if tail.is_file()), tails[0])

    def merged(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Tables that are passed replace the file's, and keep its reading options unless they bring their own."""
        sources = self.stated()
        for name, source in section(
            {k: v for k, v in given.items() if v is not None}, "tables", self._study.table_names
        ).items():
            if source is False:
                sources.pop(name, None)
            elif isinstance(source, Mapping):
                sources[name] = dict(source)
            else:
                kept = {k: v for k, v in sources.get(name, {}).items() if k not in ("sheet", "encoding", "published")}
                if isinstance(source, pd.DataFrame) and isinstance(columns := kept.get("columns"), Mapping):
                    kept["columns"] = {role: x for role, x in columns.items() if x in source or role not in source}
                sources[name] = kept | {"path": source}
        for source in sources.values():
            if "published" in source and not Path(source["path"]).is_file():
                raise InputError(
                    f"{Path(source['path']).name} does not come with this model. It is published in: "
                    f"{source['published']}. "
                    "Save it in a folder and name that with --data DIR, or load_model(..., data=DIR)."
                )
        return sources

    def read(self, **given: Any) -> Data:
        return self.read_these(self.merged(given))

    def read_these(self, sources: Mapping[str, Mapping[str, Any]]) -> Data:
        return read_sites(self._study, sources, self._sites.by) if self._sites else self._study.read(sources)
