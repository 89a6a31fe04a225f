"""Batches of work, done here or on a Dask cluster. They come back in order, so results are the same
anywhere."""

import contextlib
import functools
import hashlib
import logging
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.errors import KermackError, held_warnings
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.model.model import Model
from kermack.simulation.runtime.progress import ProgressBar
from kermack.version import __version__

#: Does a task, such as the batch of some number, on this many threads.
Worker = Callable[[Any, int | None], Parts]
_PATIENCE = 30


def digest(*arrays: Any) -> str:
    return hashlib.sha256(
        b"".join(np.ascontiguousarray(x, dtype=float).tobytes() for x in arrays)
    ).hexdigest()


def identity(model: Model) -> dict[str, str]:
    """What a checkpoint remembers of a model."""
    tables = repr(sorted((name, x.rows) for name, x in model.structure.source.tables.items()))
    return {
        "tables": hashlib.sha256(tables.encode(errors="replace")).hexdigest(),
        "model": hashlib.sha256(model.text.encode(errors="replace")).hexdigest(),
        "values": digest([model.values[x] for x in sorted(model.values)]),
    }


@functools.lru_cache(maxsize=2)
def _worker(recipe: bytes) -> Worker:
    """A process of the cluster reads the model, and compiles it for its own processor, once for each job."""
    with held_warnings():
        return pickle.loads(recipe)()  # type: ignore[no-any-return]


def _remote(version: str, recipe: bytes, task: bytes) -> Parts:
    if version != __version__:
        raise KermackError(
            f"a worker has Kermack {__version__}, but this is {version}. Install the same on all."
        )
    return _worker(recipe)(pickle.loads(task), 1)


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Dask client, from itself or from its scheduler's address."""
    if client is None or hasattr(client, "submit"):
        yield client
        return
    if not isinstance(client, str):
        raise KermackError(f"client takes a Dask client or its scheduler's address, not {client!r:.60}")
    try:
        import distributed
    except ImportError:
        raise KermackError('Dask is not installed. Install it with: pip install "kermack[cluster]"') from None
    try:
        opened = distributed.Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise KermackError(f"cannot reach the scheduler at {client}: {error}") from None
    with opened:
        yield opened


class _Cluster:
    """Keeps every worker busy, but holds few results at a time."""

    def __init__(self, client: Any, make: Callable[[], Worker], tasks: Mapping[int, Any]) -> None:
        self._client, self._recipe, self._waiting = client, pickle.dumps(make), [*tasks.items()][::-1]
        self._futures: dict[int, Any] = {}

    def result(self, number: int) -> Parts:
        client, waited = self._client, 0
        try:
            while True:
                threads = sum(client.nthreads().values())
                while self._waiting and len(self._futures) < 3 * threads + 1:
                    k, task = self._waiting.pop()
                    self._futures[k] = client.submit(
                        _remote, __version__, self._recipe, pickle.dumps(task), pure=False, priority=-k
                    )
                with contextlib.suppress(TimeoutError):
                    parts = self._futures[number].result(timeout=5)
                    del self._futures[number]
                    return parts  # type: ignore[no-any-return]
                if not threads and (waited := waited + 5) == _PATIENCE:
                    logging.getLogger("kermack").warning("The cluster has no workers. Waiting for one.")
        except KermackError:
            raise
        except Exception as error:  # Dask has many of its own, and passes on whatever a worker raised
            raise KermackError(
                f"the cluster could not do batch {number}: {type(error).__name__}: {error}"
            ) from error

    def cancel(self) -> None:
        with contextlib.suppress(Exception):
            self._client.cancel(list(self._futures.values()))


def on_cluster(client: Any, make: Callable[[], Worker], tasks: Sequence[Any]) -> list[Parts]:
    """The results of tasks that can be pickled. A process keeps its worker from one call to the next."""
    cluster = _Cluster(client, make, dict(enumerate(tasks)))
    try:
        return [cluster.result(k) for k in range(len(tasks))]
    finally:
        cluster.cancel()


def in_batches(
    worker: Worker,
    make: Callable[[], Worker],
    count: int,
    *,
    threads: int | None,
    client: Any = None,
    checkpoint: Checkpoint | None = None,
    progress: bool | None = None,
) -> Iterator[Parts]:
    """Each batch's results. `make` can be pickled, and makes the same worker in another process."""
    missing = [k for k in range(count) if checkpoint is None or not checkpoint.has(k)]
    if len(missing) < count:
        logging.getLogger("kermack").info(f"Resuming: {count - len(missing)} of {count} batches are done.")
    with (
        connected(client) as remote,
        ProgressBar("Working", progress) as bar,
        contextlib.ExitStack() as stack,
    ):
        cluster, undone = (
            None if remote is None else _Cluster(remote, make, {k: k for k in missing}),
            set(missing),
        )
        if cluster is not None:
            stack.callback(cluster.cancel)
        for number in range(count):
            parts = checkpoint.read(number) if checkpoint is not None and number not in undone else None
            if parts is None:
                parts = (
                    cluster.result(number)
                    if cluster is not None and number in undone
                    else worker(number, threads)
                )
                if checkpoint is not None:
                    checkpoint.write(number, parts)
            yield parts
            if bar.due:
                bar.update((number + 1) / count)


def texts(messages: Mapping[int, str], count: int) -> np.ndarray:
    """One message or none for each of `count` items, as an array that needs no pickle."""
    return np.array([messages.get(k, "") for k in range(count)], dtype=str)
