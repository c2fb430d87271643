"""A command's data, with the options for reading it."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hdcov_dask.cli.options import given_flags
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.storage import check_target
from hdcov_dask.engine.compute.structures import Structure
from hdcov_dask.engine.summarize import summarize
from hdcov_dask.summary import Summary, is_saved_summary, load_summary


@dataclass(frozen=True)
class Source:
    """The arguments SOURCE, the reading options that were given, and how to run the pass."""

    paths: tuple[str, ...]
    reading: dict[str, Any]
    memory_limit: str | None = None
    checkpoint: str | None = None
    progress: bool | None = None
    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.scheduler and self.workers:
            raise InputError("--workers starts a cluster and --scheduler joins one: give only one.")

    @property
    def data(self) -> str | list[str]:
        """The paths, as the library takes them."""
        return self.paths[0] if len(self.paths) == 1 else list(self.paths)

    @property
    def groups(self) -> str | None:
        return self.reading.get("groups")

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `summarize` that were given."""
        running = {name: vars(self)[name] for name in ("memory_limit", "checkpoint", "progress")}
        return self.reading | {name: value for name, value in running.items() if value is not None}

    @cached_property
    def saved(self) -> list[str]:
        """The saved summaries that stand in for the data, if they do."""
        paths = list(_expanded(self.paths))
        saved = [str(path) for path in paths if is_saved_summary(path)]
        if 0 < len(saved) < len(paths):
            raise InputError(
                f"{saved[0]} is a saved summary, but not every SOURCE is: summarize the others."
            )
        return saved

    def cluster(self) -> AbstractContextManager[None]:
        """Return the context in which dask runs where the options say."""
        if not (self.scheduler or self.workers):
            return nullcontext()
        from hdcov_dask.cli.scheduler import client_of

        return client_of(self.scheduler, self.workers)

    def summary(self, structures: Sequence[Structure] = (), *, used: Sequence[str] = ()) -> Summary:
        """Read the data once, or add up its saved summaries.

        `used` names the options that the command still has a use for with a saved summary.
        """
        if not self.saved:
            with self.cluster():
                return summarize(self.data, structures=structures, **self.options)
        if ignored := given_flags(but=["groups", "progress", *used]):
            raise InputError(
                f"{self.saved[0]} is a saved summary, so {', '.join(ignored)} would have no "
                "effect: leave that out, or give the data itself."
            )
        first, *others = map(load_summary, self.saved)
        summary = sum(others, first)
        for doubt in summary.audit.warnings:
            warn(doubt)
        return summary

    def require_data(self, purpose: str) -> None:
        """Refuse a saved summary."""
        if self.saved:
            raise InputError(f"{self.saved[0]} is a saved summary, but {purpose} needs the data.")

    def check_outputs(self, *outputs: str | None, overwrite: bool) -> None:
        """Refuse, before the pass, a path that cannot be written or that is in other use."""
        inputs = [*_expanded(self.paths), self.groups, self.checkpoint]
        used = {path: Path(path).expanduser().resolve() for path in filter(None, inputs)}
        for output in (output for output in outputs if output is not None):
            target = check_target(output, overwrite=overwrite)
            for name, path in used.items():
                if path.is_relative_to(target) or target.is_relative_to(path):
                    raise InputError(
                        f"Writing {output} would change {name}, which this command also uses: "
                        "choose another path."
                    )
            used[output] = target


def _expanded(patterns: Sequence[str]) -> Iterator[str]:
    """Expand the local globs. URLs, and patterns without a match, stay as they are."""
    for pattern in patterns:
        matches = [] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        yield from matches or [pattern]
