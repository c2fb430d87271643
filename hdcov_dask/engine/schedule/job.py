"""One pass over a matrix: its plan, and the dask graphs that carry it out."""

import logging
import shutil
import uuid
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef

from hdcov_dask.core.errors import WorkerError, listing
from hdcov_dask.engine.compute.panels import Preparation
from hdcov_dask.engine.compute.plan import Plan, Slab, make_plan, parse_limit
from hdcov_dask.engine.compute.reductions import Reduction
from hdcov_dask.engine.schedule import tasks
from hdcov_dask.engine.schedule.distributed import DistributedScheduler
from hdcov_dask.engine.schedule.local import LocalScheduler, Step, active_client
from hdcov_dask.engine.schedule.staging import Scratch, StagedSource, scratch_root
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import Box, size_of
from hdcov_dask.matrix.features import clip
from hdcov_dask.matrix.sources import Source


class Job:
    """A pass, planned for the active scheduler. Making one reads and writes no data."""

    def __init__(
        self,
        matrix: Matrix,
        reductions: Sequence[Reduction] = (),
        output_bytes: int = 0,
        n_new: int = 0,
        *,
        is_single: bool = False,
        slabs_grow: bool = True,
    ) -> None:
        """`output_bytes` is what a task returns for each feature, if it does not reduce them.

        The last `n_new` samples are prepared by what the others show of each feature.
        """
        self.matrix, self.reductions, options = matrix, reductions, matrix.options
        self.is_single = is_single
        self._preparation = Preparation(
            matrix.n_samples - n_new,
            options.nan_policy,
            options.standardize,
            is_single,
        )
        limit = None if options.memory_limit is None else parse_limit(options.memory_limit)
        client = active_client()
        self.scheduler = LocalScheduler() if client is None else DistributedScheduler(client)
        self._plan = partial(
            make_plan,
            self.matrix,
            reductions,
            limit=limit or self.scheduler.memory // 2,
            threads=self.scheduler.threads,
            slab_feature_bytes=output_bytes,
            is_single=is_single,
            slabs_grow=slabs_grow,
        )
        self.plan: Plan = self._plan(may_stage=True)
        staged_bytes = self.plan.staged_bytes
        if staged_bytes and staged_bytes > 0.9 * shutil.disk_usage(scratch_root()).free:
            self.plan = self._plan(may_stage=False)

        self.scratch: Scratch | None = None
        self._fields, self._token = self.matrix.fields, uuid.uuid4().hex
        self._weights = [source_of(f.weights) for f in matrix.fields if matrix.is_weighted]
        self._masks = [source_of(f.mask) for f in matrix.fields if f.mask is not None]
        self._values = [[[*map(source_of, v)] for v in r.per_feature] for r in reductions]

    def prepare(self) -> list[StagedSource]:
        """Check that the workers see the data, and return the sources that go by scratch files."""
        for path in dict.fromkeys(source.path for source in self.matrix.sources):
            if path is not None and (blind := self.scheduler.unseen(path)):
                raise WorkerError(
                    f"The workers {listing(blind, 3)} cannot see {path}: put the data on a file "
                    "system that they share under that path, or give a URL."
                )
        if self.plan.staged_bytes:
            self.scratch = Scratch()
            if self.scheduler.unseen(self.scratch.path):
                logging.getLogger("hdcov_dask").warning(
                    "The workers cannot see %s, so each chunk is read several times. To stage the "
                    "chunks, set dask's temporary-directory to a folder that they share.",
                    scratch_root(),
                )
                self.plan = self._plan(may_stage=False)
        if self.scratch is None:
            return []
        guard = partial(tasks.in_turn, self.plan.concurrency)
        self._fields = tuple(
            replace(
                tiling.field,
                sources=tuple(
                    StagedSource(source, self.scratch, guard) if staged else source
                    for source, staged in zip(tiling.field.sources, tiling.staged, strict=True)
                ),
            )
            for tiling in self.plan.tilings
        )
        return [s for field in self._fields for s in field.sources if isinstance(s, StagedSource)]

    def clean_up(self) -> None:
        """Remove the scratch files, and close those of the data."""
        if self.scratch is not None:
            self.scratch.remove()
        for close in filter(None, (source.close for source in self.matrix.sources)):
            close()

    def steps(self, batches: range, reductions: Sequence[Reduction]) -> Iterator[Step]:
        """Yield the graph of each of these batches, when it is asked for."""
        for number in batches:
            batch = self.plan.batches[number]
            graph, amounts = {}, {}
            for at, slab in enumerate(batch, number * self.plan.batch_size):
                key = (f"hdcov-slab-{self._token}", at)
                values = List(*(List(*(_part(v, slab) for v in own)) for own in self._values))
                graph[key] = Task(key, tasks.reduce_slab, self.panels(slab), reductions, values)
                amounts[key] = size_of(slab.box)
            key = (f"hdcov-merge-{self._token}", number)
            graph[key] = Task(key, tasks.merge, reductions, List(*map(TaskRef, amounts)))
            yield Step(self.complete(graph, [key]), key, amounts)

    def panels(self, slab: Slab) -> Task:
        """Return the graph node of a slab's `SlabPanels`."""
        return Task(
            None,
            tasks.SlabPanels,
            slab.field,
            self.plan.tilings[slab.field].read_cuts(slab.box),
            self._preparation,
            self.plan.concurrency,
            self._fields[slab.field].part(slab.box),
            _part(self._weights, slab) if self._weights else None,
            _part(self._masks, slab) if self._masks else None,
        )

    def complete(self, graph: dict[Any, Any], keys: Sequence[Any]) -> dict[Any, Any]:
        """Add to a graph the tasks that make its inputs."""
        sources = [source for field in self._fields for source in field.sources]
        values = [source for own in self._values for by_field in own for source in by_field]
        inputs: Any = [source.graph for source in (*sources, *self._weights, *self._masks, *values)]
        completed: dict[Any, Any] = cull(ChainMap(graph, *filter(None, inputs)), [*keys])[0]
        return completed

    @property
    def side_values(self) -> list[Sequence[Any]]:
        """The weights, the mask and the reductions' values, each with an array for every field."""
        weights = [[field.weights for field in self.matrix.fields]] * self.matrix.is_weighted
        masks = [[field.mask for field in self.matrix.fields]] * bool(self._masks)
        return [
            *weights,
            *masks,
            *(own for reduction in self.reductions for own in reduction.per_feature),
        ]


def _part(by_field: Sequence[Source], slab: Slab) -> Task:
    source = by_field[slab.field]
    box: Box = clip(slab.box, source.shape)
    return Task(None, partial, tasks.read_per_feature, source.shape, source.part(box))
