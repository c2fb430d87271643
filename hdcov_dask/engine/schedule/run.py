"""Carrying out a job: staging, progress, checkpoints, and the sum of its batches."""

import itertools
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from dask.optimization import cull
from tqdm import tqdm

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.identity import file_stamp
from hdcov_dask.core.secrets import secrets_hidden
from hdcov_dask.engine.compute.panels import BadValue
from hdcov_dask.engine.compute.products import mirrored
from hdcov_dask.engine.compute.reductions import Reduction, basic_sums, probe_vectors
from hdcov_dask.engine.schedule.checkpoint import Checkpoint
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.engine.schedule.local import Advance, Step
from hdcov_dask.engine.schedule.staging import StagedSource
from hdcov_dask.engine.schedule.tasks import Partial, merge
from hdcov_dask.matrix.boxes import size_of
from hdcov_dask.summary.terms import MOMENTS, U_SCALES

_log = logging.getLogger("hdcov_dask")


def run(
    job: Job, *, checkpoint: Checkpoint | None = None, progress: bool | None = None
) -> list[Any]:
    """Return the finished result of each reduction."""
    files = {file for own in job.matrix.sources if own.path is not None for file in own.files}
    stamps = {file: file_stamp(file) for file in files}
    with secrets_hidden(None, job.matrix.options.storage_options):
        try:
            total = _total(job, checkpoint, progress)
        except BadValue as fault:
            raise fault.labelled(job.matrix) from None
        finally:
            job.clean_up()
    if changed := [file for file, stamp in stamps.items() if file_stamp(file) != stamp]:
        # HDF5 reads what a file has lost as zeros.
        raise InputError(f"{changed[0]} changed while it was read: read it again once it is whole.")
    return [r.finish(state) for r, state in zip(job.reductions, total, strict=True)]


def _total(job: Job, checkpoint: Checkpoint | None, progress: bool | None) -> Partial:
    staged, n_batches = job.prepare(), len(job.plan.batches)
    n_done, total, is_certain = checkpoint.load() if checkpoint else (0, None, True)
    _stage(job, staged, n_done if is_certain else 0, progress)
    if checkpoint and total is not None:
        if not is_certain:
            _log.info("The data may have changed since the checkpoint. Reading that part to see.")
            if not _gives_the_same_sums(job, n_done, total, progress):
                raise checkpoint.refusal(
                    "other data, or the data has changed since: use the same data"
                )
            checkpoint.save(n_done, total)  # with the stamps that the data has now
        _log.info("Continuing from the checkpoint in %s.", checkpoint.folder)
    return _add_batches(job, range(n_done, n_batches), job.reductions, total, checkpoint, progress)


def _gives_the_same_sums(job: Job, n_batches: int, saved: Partial, progress: bool | None) -> bool:
    """Add up the saved batches again, but of the Gram matrix only its product with two vectors."""
    probes, design = probe_vectors(job.matrix.n_samples), Design.one_group(job.matrix.n_samples)
    reductions = [basic_sums(design, len(job.matrix.fields), probes), *job.reductions[1:]]
    try:
        found = _add_batches(job, range(n_batches), reductions, None, None, progress, "Checking")
    except BadValue:
        return False  # the saved data had none
    expected = [saved[0] | {"gram": mirrored(saved[0]["gram"].copy()) @ probes}, *saved[1:]]
    for name in (MOMENTS, U_SCALES):  # which depend on the groups
        expected[0].pop(name, None)

    def agree(name: str, old: Any, new: Any) -> bool:
        share = 1e-5 if job.is_single else 1e-10
        rounding = 0 if name == "fingerprints" else share * np.abs(old).max(initial=0)
        return np.shape(new) == old.shape and np.allclose(new, old, 0, rounding, equal_nan=True)

    pairs = zip(expected, found, strict=True)
    return all(agree(name, old[name], new.get(name)) for old, new in pairs for name in old)


def _stage(job: Job, sources: Sequence[StagedSource], n_done: int, progress: bool | None) -> None:
    needed = None
    if sources and n_done:
        slabs = itertools.chain.from_iterable(job.plan.batches[n_done:])
        needed = {key for slab in slabs for key in job.panels(slab).dependencies}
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
    job: Job,
    batches: range,
    reductions: Sequence[Reduction],
    total: Partial | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
    verb: str = "Reading",
) -> Partial:
    plan, steps, wave = job.plan, job.steps(batches, reductions), job.plan.wave
    if checkpoint:
        # Only a finished wave can be saved, so with a checkpoint it is four slabs a thread.
        steps = checkpoint.stamping(steps, batches)
        wave = min(wave, -(-4 * plan.threads // plan.batch_size))
    start, stop = (
        sum(size_of(slab.box) for batch in plan.batches[:end] for slab in batch)
        for end in (batches.start, batches.stop)
    )
    done = (batches.start, total)  # one name, so that an interrupt cannot come between the two
    with (
        progress_bar(verb, " features", start, stop, progress) as advance,
        closing(job.scheduler.run(steps, wave=wave, threads=plan.threads, advance=advance)) as sums,
    ):
        try:
            for result in sums:
                parts = [result] if done[1] is None else [done[1], result]
                done = (done[0] + 1, latest := merge(reductions, parts))
                del parts, result
                if checkpoint:
                    checkpoint.save_if_due(done[0], latest)
        finally:
            if checkpoint and done[1] is not None:
                checkpoint.save(done[0], done[1])
    assert done[1] is not None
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
