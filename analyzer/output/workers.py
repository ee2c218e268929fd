"""Where the files of a folder are converted: in processes on this computer, or on a Dask cluster.

Both are a `concurrent.futures.Executor`, which does all the scheduling.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from analyzer.core.entries import Notify
from analyzer.errors import BenchError, InputError, reason

#: Seconds to wait for a scheduler's answer.
_PATIENCE = 10
#: Windows can wait for no more processes than this.
_MAX_PROCESSES = 61


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(prepare: Callable[[], None]) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    prepare()


@contextmanager
def processes(count: int, prepare: Callable[[], None]) -> Iterator[Executor]:
    """`prepare` runs first in each. They are spawned, as a fork would copy the locks of pyarrow's threads."""
    count = min(count, _MAX_PROCESSES) if os.name == "nt" else count
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (prepare,)) as pool:
        try:
            yield pool
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


@contextmanager
def cluster(address: str, notify: Notify) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'canproof[dask]'") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address!r} is not an address such as tcp://HOST:8786: {error}"
        ) from None
    except OSError as error:
        raise BenchError(f"cannot reach the Dask scheduler at {address}: {reason(error)}") from None
    with client:
        if not client.nthreads():
            notify("the cluster has no worker yet; waiting for one")
        yield client.get_executor(pure=False)
