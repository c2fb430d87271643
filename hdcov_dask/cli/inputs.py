"""A command's data, with the options for reading it."""

import glob
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import hdcov_dask as hd
from hdcov_dask.core.storage import check_target

_NOT_RECORDED = ("groups", "weights", "mask", "storage_options", "memory_limit")
"""The options for a second pass that a saved summary may not hold."""


@dataclass(frozen=True)
class Inputs:
    """The arguments SOURCE, and the shared options that were given.

    Attributes
    ----------
    options
        The keywords of `summarize`.
    flags
        How each option was spelled, by its keyword.
    """

    paths: tuple[str, ...]
    options: dict[str, Any]
    flags: dict[str, str]
    scheduler: str | None
    workers: int | None

    def __post_init__(self) -> None:
        if self.scheduler and self.workers:
            raise hd.InputError(
                "--workers starts a scheduler and --scheduler joins one: give only one."
            )

    @property
    def data(self) -> str | list[str]:
        """The paths, as the library takes them."""
        return self.paths[0] if len(self.paths) == 1 else list(self.paths)

    @property
    def groups(self) -> str | None:
        return self.options.get("groups")

    @property
    def design(self) -> dict[str, Any]:
        """The keywords that an analysis takes: the covariates, and a saved summary's sheet."""
        sheet = self.options.get("design") if self.saved else None
        return {"design": sheet, "covariates": self.options.get("covariates")}

    @cached_property
    def saved(self) -> list[str]:
        """The saved summaries that stand in for the data, if they do."""
        paths = list(_expanded(self.paths))
        saved = [path for path in paths if "://" not in path and hd.is_summary(path)]
        if 0 < len(saved) < len(paths):
            raise hd.InputError(
                f"{saved[0]} is a saved summary, but not every SOURCE is: summarize the others."
            )
        return saved

    def running(self) -> AbstractContextManager[None]:
        """Return the context in which dask runs where the options say."""
        if not (self.scheduler or self.workers):
            return nullcontext()
        from hdcov_dask.cli.scheduler import client_of

        return client_of(self.scheduler, self.workers)

    def summary(
        self, structures: Sequence[Any] = (), *, again: Collection[str] = ()
    ) -> "hd.Summary":
        """Read the data once, or add up its saved summaries.

        `again` holds the keywords of any `second_pass`, which has a use for some of the options.
        """
        if not self.saved:
            with self.running():
                return hd.summarize(self.data, structures=structures, **self.options)
        useful = {"groups", "design", "covariates", "progress", *again}
        useful |= {"scheduler", "workers"} if again else set()
        if ignored := [flag for name, flag in self.flags.items() if name not in useful]:
            raise hd.InputError(
                f"{self.saved[0]} is a saved summary, so {', '.join(ignored)} would have no "
                "effect: leave that out, or give the data itself."
            )
        first, *others = map(hd.load_summary, self.saved)
        summary = sum(others, first)
        # With covariates, the analysis judges the neighbours anew.
        anew: dict[str, Any] = {"serial_correlation": None} if "covariates" in self.options else {}
        for doubt in replace(summary.audit, **anew).warnings:
            warnings.warn(doubt, hd.AssumptionWarning, stacklevel=1)
        return summary

    def judged_by(self, formula: str | None, strata: str | None) -> "Inputs":
        """Return the same with these as the covariates of the pass, which its audit allows for."""
        is_name = strata is not None and not Path(strata).is_file()
        if not (terms := [formula] * bool(formula) + [f"C(`{strata}`)"] * is_name):
            return self
        return replace(self, options=self.options | {"covariates": " + ".join(map(str, terms))})

    def second_pass(
        self,
        data: tuple[str, ...],
        flag: str,
        maps: str | None,
        out: str | None,
        *,
        overwrite: bool,
    ) -> dict[str, Any]:
        """Check the outputs, and return the keywords by which a saved summary finds its data."""
        self.check_outputs(out, maps, overwrite=overwrite)
        if self.saved and maps and not data:
            raise hd.InputError(
                f"{flag} from a saved summary needs --data: give the SOURCE that was summarized."
            )
        if data and not (self.saved and maps):
            raise hd.InputError(f"Only {flag} from a saved summary needs --data: leave it out.")
        original = replace(self, paths=data)
        original.check_outputs(out, maps, overwrite=overwrite)
        given = {name: value for name, value in self.options.items() if name in _NOT_RECORDED}
        return {"data": original.data, **given} if data else {}

    def require_data(self, purpose: str) -> None:
        """Refuse a saved summary."""
        if self.saved:
            raise hd.InputError(
                f"{self.saved[0]} is a saved summary, but {purpose} needs the data."
            )

    def check_outputs(self, *outputs: str | None, overwrite: bool) -> None:
        """Refuse, before the pass, a path that cannot be written or that is in other use."""
        inputs = [
            *_expanded(self.paths),
            *map(self.options.get, ("groups", "design", "mask", "checkpoint")),
        ]
        local = [path for path in inputs if path and "://" not in path]
        used = {path: Path(path).expanduser().resolve() for path in local}
        for output in (output for output in outputs if output is not None):
            target = check_target(output, overwrite=overwrite)
            for name, path in used.items():
                if path.is_relative_to(target) or target.is_relative_to(path):
                    raise hd.InputError(
                        f"Writing {output} would change {name}, which this command also uses: "
                        "choose another path."
                    )
            used[output] = target


def _expanded(patterns: Sequence[str]) -> Iterator[str]:
    """Expand the local globs. URLs, and patterns without a match, stay as they are."""
    for pattern in patterns:
        is_literal = "://" in pattern or Path(pattern).exists()
        matches = [] if is_literal else sorted(glob.glob(pattern))  # noqa: PTH207
        yield from matches or [pattern]
