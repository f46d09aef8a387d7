"""Running the splits of a search side by side."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from .._solvers.coordinate_descent import cancellation

T = TypeVar("T")


def in_threads(tasks: Iterable[Callable[[], T]], workers: int) -> Iterator[T]:
    """The tasks' results in order. After an error or Ctrl-C, the workers end at their next checkpoint."""
    if workers < 2:
        yield from (task() for task in tasks)
        return
    stop = threading.Event()
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=(cancellation, "stop", stop)) as pool:
        try:
            for future in [pool.submit(task) for task in tasks]:
                while not wait([future], timeout=0.1).done:  # on Windows, Ctrl-C cannot end a longer wait
                    pass
                yield future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
