"""The options --workers and --scheduler, and the Dask executor that they stand for."""

import logging
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import click
import psutil

from .command import one_line

#: A scheduler that is up answers well within this.
_CONNECTION_SECONDS = 10
#: The results are safe by then, so closing gets less patience.
_CLOSING_SECONDS = 3
#: Dask's profiler and its fast clock serve the dashboard, and take processor time from the model.
_NO_MONITORING = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
#: A model may start processes, which a daemon cannot, and hold the GIL for longer than Dask waits for a heartbeat.
_ANY_MODEL = {"distributed.worker.daemon": False, "distributed.scheduler.worker-ttl": None}


def worker_options(command: Callable[..., None]) -> Any:
    """Add --workers and --scheduler to a command."""
    workers = click.option(
        "--workers", type=click.IntRange(min=1), metavar="N", help="Start N Dask worker processes on this machine."
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Use the workers of a running Dask scheduler, such as tcp://host:8786."
    )
    return workers(scheduler(command))


@contextmanager
def open_executor(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    """Yield the executor, or None if neither option is given. Only what was started here is shut down."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise ValueError("Give --workers to start a cluster or --scheduler to use a running one, not both.")
    if find_spec("distributed") is None:
        raise ImportError('--workers and --scheduler need Dask. In the clone of enkf-dae, run: pip install ".[dask]"')
    from distributed import KilledWorker

    with ExitStack() as stack:
        stack.enter_context(_without_logs())
        client = (
            _connect(str(scheduler)) if workers is None else stack.enter_context(_own_cluster(workers)).get_client()
        )
        stack.callback(_close, client)
        try:
            yield client.get_executor(pure=False)
        except KilledWorker as error:
            deaths = f"One task killed {error.allowed_failures + 1} workers in turn."
            raise ChildProcessError(f"{deaths} The model may crash its process, or run out of memory.") from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise ConnectionError("The Dask scheduler has gone, or has cancelled the work.") from None


def _close(thing: Any) -> None:
    """A scheduler that has died or frozen must not keep the command from ending."""
    with suppress(Exception):
        thing.close(timeout=_CLOSING_SECONDS)


@contextmanager
def _own_cluster(workers: int) -> Iterator[Any]:
    import dask

    cluster = local_cluster(workers)
    try:
        # A nanny reads these again when it restarts its worker.
        with dask.config.set(_NO_MONITORING | _ANY_MODEL):
            yield cluster
    finally:
        # A worker whose model hangs, or holds the GIL, would not answer a request to stop; nor would its children.
        for nanny in list(cluster.workers.values()):
            nanny.status = type(nanny.status).closing_gracefully
            with suppress(psutil.Error, ValueError):
                worker = psutil.Process(nanny.pid or -1)
                for process in [*worker.children(recursive=True), worker]:
                    with suppress(psutil.Error):
                        process.kill()
        _close(cluster)


def local_cluster(workers: int) -> Any:
    """Start single-threaded worker processes that listen only on the loopback interface."""
    import dask
    from distributed import LocalCluster

    with dask.config.set(_NO_MONITORING | _ANY_MODEL), _keeping_environment():
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on one fixed port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            preload=[__name__],
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """Dask sets its workers' thread counts in the environment of their parent."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C reaches them all, but is the command's to handle."""
    signal.signal(signal.SIGINT, lambda number, frame: None)


def _connect(address: str) -> Any:
    from distributed import Client

    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address such as tcp://host:8786.")
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ConnectionError(f"Cannot reach a Dask scheduler at {address}: {one_line(error)}") from None
    if not client.nthreads():
        click.echo(f"The scheduler at {address} has no workers yet. Waiting for them.", err=True)
    return client


@contextmanager
def _without_logs() -> Iterator[None]:
    """Silence Dask's tracebacks. What matters to the run arrives as an exception."""
    names = [name for name in logging.root.manager.loggerDict if name.partition(".")[0] == "distributed"]
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield
