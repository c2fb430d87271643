"""Summarize data on workers that Slurm runs, and that are replaced before their time is up."""

from pathlib import Path

import click
from dask_jobqueue.slurm import SLURMCluster
from distributed import Client

import hdcov_dask as hd
from hdcov_dask.core.storage import check_target

LOOPBACK = "127.0.0.1:0"


@click.command(context_settings={"show_default": True})
@click.argument("source")
@click.argument("out", type=click.Path(path_type=Path))
@click.option("--interface", required=True, help="The private network's interface, such as ib0.")
@click.option("--jobs", default=10, help="The jobs to keep in the queue, each with one worker.")
@click.option("--cores", default=8, help="The cores of a job.")
@click.option("--memory", default="16GB", help="The memory of a job.")
@click.option("--minutes", default=60, help="The walltime of a job.")
def main(
    source: str, out: Path, interface: str, jobs: int, cores: int, memory: str, minutes: int
) -> None:
    """Read SOURCE once and save its summary as OUT. If stopped, the same command continues."""
    check_target(out, overwrite=False)
    work = Path(f"{out}.work").resolve()
    work.mkdir(mode=0o700, exist_ok=True)
    # A worker retires after 70 to 90% of its walltime. The spread keeps them from leaving together.
    lifetime = ["--lifetime", f"{48 * minutes}s", "--lifetime-stagger", f"{6 * minutes}s"]
    cluster = SLURMCluster(
        cores=cores,
        processes=1,  # the pass releases the GIL, so threads fill the cores
        memory=memory,
        walltime=str(minutes),
        interface=interface,
        security=True,  # new TLS keys, since other users share the network
        shared_temp_directory=str(work),
        log_directory=str(work / "logs"),
        scheduler_options={"dashboard_address": LOOPBACK},
        worker_extra_args=[*lifetime, "--dashboard-address", LOOPBACK],
    )
    with cluster, Client(cluster):
        # Unlike `scale`, this submits a new job for each worker that has left.
        cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
        summary = hd.summarize(source, structures=[hd.Diagonal()], checkpoint=work / "checkpoint")
        summary.save(out)
    click.echo(summary)


if __name__ == "__main__":
    main()
