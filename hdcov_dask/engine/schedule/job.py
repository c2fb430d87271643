"""One pass over a matrix: its plan, and the dask graphs that carry it out."""

import hashlib
import itertools
import logging
import shutil
import sys
import uuid
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from tqdm import tqdm

from hdcov_dask.core.errors import WorkerError, listing
from hdcov_dask.core.storage import StrPath
from hdcov_dask.engine.compute.panels import BadValue
from hdcov_dask.engine.compute.plan import Plan, Slab, make_plan, parse_limit
from hdcov_dask.engine.compute.reductions import Collector
from hdcov_dask.engine.reading import Reading
from hdcov_dask.engine.schedule import tasks
from hdcov_dask.engine.schedule.checkpoint import Checkpoint
from hdcov_dask.engine.schedule.distributed import DistributedScheduler
from hdcov_dask.engine.schedule.local import Advance, LocalScheduler, Scheduler, Step, active_client
from hdcov_dask.engine.schedule.staging import Scratch, StagedSource, scratch_root
from hdcov_dask.engine.schedule.tasks import Partial, merge
from hdcov_dask.matrix.boxes import Box, size_of
from hdcov_dask.matrix.choose import source_of
from hdcov_dask.matrix.features import clip
from hdcov_dask.matrix.sources import Source


class Job:
    """A reading, planned for the active scheduler. Making one reads and writes no data."""

    def __init__(
        self, reading: Reading, collectors: Sequence[Collector[Any]] = (), output_bytes: int = 0
    ) -> None:
        """`output_bytes` is what a task returns for each feature, if it does not reduce them."""
        self.reading, self.matrix, self.collectors = reading, reading.matrix, collectors
        self.reductions = [collector.reduction for collector in collectors]
        limit = None if reading.memory_limit is None else parse_limit(reading.memory_limit)
        client = active_client()
        self.scheduler: Scheduler = (
            LocalScheduler() if client is None else DistributedScheduler(client)
        )
        self._plan = partial(
            make_plan,
            self.matrix,
            collectors,
            limit=limit or self.scheduler.memory // 2,
            threads=self.scheduler.threads,
            slab_feature_bytes=output_bytes,
        )
        self.plan: Plan = self._plan(may_stage=True)
        staged_bytes = self.plan.staged_bytes
        if staged_bytes and staged_bytes > 0.9 * shutil.disk_usage(scratch_root()).free:
            self.plan = self._plan(may_stage=False)

        self.scratch: Scratch | None = None
        self._fields, self._token = self.matrix.fields, uuid.uuid4().hex
        self._weights = reading.weights and [*map(source_of, reading.weights)]
        self._values = [[[*map(source_of, v)] for v in c.per_feature] for c in collectors]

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

    def steps(self, first: int) -> Iterator[Step]:
        """Yield the graph of each batch from `first` on, when it is asked for."""
        for number, batch in enumerate(self.plan.batches[first:], first):
            graph, amounts = {}, {}
            for at, slab in enumerate(batch, number * self.plan.batch_size):
                key = (f"hdcov-slab-{self._token}", at)
                values = List(*(List(*(_part(v, slab) for v in own)) for own in self._values))
                graph[key] = Task(
                    key, tasks.reduce_slab, self.reader(slab), self.reductions, values
                )
                amounts[key] = size_of(slab.box)
            key = (f"hdcov-merge-{self._token}", number)
            graph[key] = Task(key, tasks.merge, self.reductions, List(*map(TaskRef, amounts)))
            yield Step(self.complete(graph, [key]), key, amounts)

    def reader(self, slab: Slab) -> Task:
        """Return the graph node of a slab's `SlabReader`."""
        return Task(
            None,
            tasks.SlabReader,
            slab.field,
            self.plan.tilings[slab.field].reads(slab.box),
            self.reading.preparation,
            self.plan.concurrency,
            self._fields[slab.field].part(slab.box),
            self._weights and _part(self._weights, slab),
        )

    def complete(self, graph: dict[Any, Any], keys: Sequence[Any]) -> dict[Any, Any]:
        """Add to a graph the tasks that make its inputs."""
        sources = [source for field in self._fields for source in field.sources]
        inputs: Any = [source.graph for source in (*sources, *self._side_sources())]
        completed: dict[Any, Any] = cull(ChainMap(graph, *filter(None, inputs)), [*keys])[0]
        return completed

    def digest(self) -> str:
        """Return what must be the same for two passes to share their partial sums."""
        preparation = self.reading.preparation
        facts = (
            [preparation.n_samples, preparation.nan_policy, preparation.standardize],
            [[[*map(int, cuts)] for cuts in tiling.cuts] for tiling in self.plan.tilings],
            [self.plan.batch_size, self._weights is not None],
            [collector.key for collector in self.collectors],
        )
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def stamp(self, batch: int) -> str:
        """Return text that changes with any value that a batch reads."""
        stamps = []
        for field, box in self.plan.batches[batch]:
            stamps.append(self.matrix.fields[field].stamp(box))
            own = self._side_sources()[field :: len(self._fields)]
            stamps += [source.stamp(clip(box, source.shape)) for source in own]
        return "\n".join(stamps)

    def _side_sources(self) -> list[Source]:
        """The weights and the collectors' values, each field by field."""
        values = [source for own in self._values for by_field in own for source in by_field]
        return [*(self._weights or ()), *values]


def _part(by_field: Sequence[Source], slab: Slab) -> Task:
    source = by_field[slab.field]
    box: Box = clip(slab.box, source.shape)
    return Task(None, tasks.FeatureValues, source.shape, source.part(box))


def run(job: Job, *, checkpoint: StrPath | None = None, progress: bool | None = None) -> list[Any]:
    """Return the finished result of each collector."""
    try:
        staged = job.prepare()
        saved = None if checkpoint is None else Checkpoint(checkpoint, job.digest(), job.stamp)
        n_done, total = saved.load() if saved else (0, None)
        if n_done < len(job.plan.batches):
            _stage(job, staged, n_done, progress)
            total = _add_batches(job, n_done, total, saved, progress)
    except BadValue as fault:
        raise fault.labelled(job.matrix) from None
    finally:
        if job.scratch is not None:
            job.scratch.remove()
    assert total is not None
    return [r.finish(state) for r, state in zip(job.reductions, total, strict=True)]


def _stage(job: Job, sources: Sequence[StagedSource], n_done: int, progress: bool | None) -> None:
    needed = None
    if sources and n_done:
        slabs = itertools.chain.from_iterable(job.plan.batches[n_done:])
        needed = {key for slab in slabs for key in job.reader(slab).dependencies}
    for source in sources:
        graph, keys = source.graph, [k for k in source.tasks if needed is None or k in needed]
        steps = (Step(cull(graph, [key])[0], key, {key: 1}) for key in keys)
        with progress_bar("Staging", " chunks", 0, len(keys), progress) as advance:
            for _ in job.scheduler.run(
                steps, wave=len(keys), threads=job.plan.threads, advance=advance
            ):
                pass
        source.mark_filled()


def _add_batches(
    job: Job, n_done: int, total: Partial | None, saved: Checkpoint | None, progress: bool | None
) -> Partial | None:
    plan, steps, wave = job.plan, job.steps(n_done), job.plan.wave
    if saved:
        # Only a finished wave can be saved, so with a checkpoint it is four slabs a thread.
        steps, wave = saved.stamping(steps), min(wave, -(-4 * plan.threads // plan.batch_size))
    n_read = sum(size_of(slab.box) for batch in plan.batches[:n_done] for slab in batch)
    done = (n_done, total)  # one name, so that an interrupt cannot come between the two
    with (
        progress_bar("Reading", " features", n_read, job.matrix.n_features, progress) as advance,
        closing(job.scheduler.run(steps, wave=wave, threads=plan.threads, advance=advance)) as sums,
    ):
        try:
            for result in sums:
                parts = [result] if done[1] is None else [done[1], result]
                done = (done[0] + 1, latest := merge(job.reductions, parts))
                del parts, result
                if saved:
                    saved.save_if_due(done[0], latest)
        finally:
            if saved and done[1] is not None:
                saved.save(done[0], done[1])
    return done[1]


@contextmanager
def progress_bar(
    verb: str, unit: str, start: int, total: int, progress: bool | None
) -> Iterator[Advance]:
    """Show a bar if asked to, and by default on a terminal once the work has taken a second."""
    if not (progress or (progress is None and sys.stderr is not None and sys.stderr.isatty())):
        yield None
        return
    delay = 0 if progress else 1
    with tqdm(
        desc=verb, unit=unit, unit_scale=True, initial=start, total=total, delay=delay
    ) as bar:
        yield bar.update
