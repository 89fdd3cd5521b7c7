"""Run one task on many items: in this process, in several, or on a Dask cluster."""

import asyncio
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

from crossedlib._errors import CrossedError, warn

Results = Iterator[tuple[int, Any]]

_CONNECT_SECONDS = 5
_CANNOT_TRAVEL = (
    "One of your functions cannot be sent to another process. It may use an open file, a lock or "
    "the like: make that inside the function, or run with jobs=1 and no scheduler."
)


@contextmanager
def results(
    task: Callable[[Any], Any], items: Sequence[Any], *, jobs: int, scheduler: str | None
) -> Iterator[Results]:
    """Each item's position and result, as they come. Leaving the context stops what is left."""
    calls = [partial(_call, task, position, item) for position, item in enumerate(items)]
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield _from_cluster(client, calls)
        return
    parallel = joblib.Parallel(min(jobs, len(calls)), return_as="generator", batch_size=1)
    try:
        with _deaf_to_ctrl_c():
            finished = parallel(joblib.delayed(call)() for call in calls)
        with closing(finished):
            yield finished
    except BrokenProcessPool as error:
        raise CrossedError(
            "A worker process died, perhaps for lack of memory. Try fewer jobs."
        ) from error
    except pickle.PicklingError as error:
        raise CrossedError(_CANNOT_TRAVEL) from error


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers started here leave Ctrl-C to this process, and so print no tracebacks."""
    with ExitStack() as afterwards:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
            afterwards.callback(signal.signal, signal.SIGINT, previous)
        yield


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise CrossedError(
            "A scheduler needs Dask. In crossedlib's environment, run: pip install distributed"
        ) from error
    if not isinstance(address, str) or not address.strip():
        raise CrossedError(f"scheduler must be an address, as in tcp://HOST:8786, not {address!r}.")
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already has an event loop
            thread.submit(asyncio.run, _greet(address)).result()
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        cause = str(error) or f"no answer in {_CONNECT_SECONDS} s"
        raise CrossedError(
            f"Cannot reach a Dask scheduler at {address!r} ({cause}). Check the address, as in "
            "tcp://HOST:8786, or leave it out to run on this machine."
        ) from error


async def _greet(address: str) -> None:
    """Ask who is there. A client would wait for ever on a port that is open but is not Dask's."""
    from distributed import Security, rpc

    security = Security().get_connection_args("client")
    async with rpc(address, connection_args=security) as peer:
        identity = await asyncio.wait_for(peer.identity(), _CONNECT_SECONDS)
    if identity["type"] != "Scheduler":
        raise ValueError(f"it is a {identity['type']}")


def _from_cluster(client: Any, calls: Sequence[Callable[[], Any]]) -> Results:
    """The scheduler hands a lost worker's tasks to the others."""
    from distributed import KilledWorker, as_completed
    from distributed.protocol.pickle import dumps

    # Dask retries for minutes a task that it cannot unpickle. Unpickled inside this function,
    # which travels by value, a task whose module is missing fails at once like any other.
    def unpack_and_call(packed: bytes) -> Any:
        return pickle.loads(packed)()

    if not client.nthreads():
        warn("The Dask cluster has no workers yet. The study will wait for one.")
    try:
        packed = [dumps(call) for call in calls]
    except (TypeError, pickle.PicklingError) as error:
        raise CrossedError(_CANNOT_TRAVEL) from error
    try:
        futures = [client.submit(unpack_and_call, call, pure=False) for call in packed]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    except ImportError as error:
        raise CrossedError(
            f"A Dask worker cannot import what the study needs ({error}). Install the same "
            "crossedlib on every worker, with any module that your functions use."
        ) from error
    except KilledWorker as error:
        raise CrossedError(
            "One task killed every Dask worker that tried it, perhaps for lack of memory."
        ) from error
    except CancelledError as error:
        raise CrossedError(f"The Dask cluster dropped the study ({error}).") from error


class _OneThread:
    """Holds BLAS to one thread while any task runs, since its rounding depends on their number.

    The limit is the whole process's, and a Dask worker runs several tasks in one process.
    """

    def __init__(self) -> None:
        self._lock, self._limit, self._tasks = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._tasks:
                self._limit.enter_context(threadpool_limits(1, user_api="blas"))
            self._tasks += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._limit.close()


_one_thread = _OneThread()


def _call(task: Callable[[Any], Any], position: int, item: Any) -> tuple[int, Any]:
    with _one_thread:
        return position, task(item)
