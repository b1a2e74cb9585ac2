"""Spread work over cores and devices. `vmap` uses one core; threads that each call a program use them all."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import jax

from epijax.errors import EpijaxError

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def current_devices() -> tuple[Any, ...]:
    return getattr(_thread, "devices", None) or tuple(jax.local_devices())


def on_device(device: Any) -> AbstractContextManager[None]:
    """Run the engine on `"cpu"`, `"gpu"`, a JAX device or a list of them. None keeps the present choice."""
    if isinstance(device, str):
        try:
            device = jax.local_devices(backend=device)
        except RuntimeError:
            advice = "For a GPU, install JAX's CUDA build: pip install 'jax[cuda12]'."
            raise EpijaxError(f"There is no {device!r} device; JAX sees {jax.default_backend()!r}. {advice}") from None
    devices = current_devices() if device is None else tuple(device) if isinstance(device, list | tuple) else (device,)
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise EpijaxError(f"device must be 'cpu', 'gpu', a JAX device or a list of them, not {device!r}.")
    return _using(devices)


@contextmanager
def _using(devices: tuple[Any, ...]) -> Iterator[None]:
    previous, _thread.devices = getattr(_thread, "devices", None), devices
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _thread.devices = previous


def check_cancelled() -> None:
    """Let a worker stop between two calls of a program once nobody waits for its result."""
    if (cancelled := getattr(_thread, "cancelled", None)) and cancelled.is_set():
        raise KeyboardInterrupt


@contextmanager
def meanwhile(*functions: Callable[[], Any]) -> Iterator[None]:
    """Run functions beside the block if there is a core to spare. Their results and errors are dropped."""
    if core_count() == 1:
        yield
        return
    with ThreadPoolExecutor(len(functions)) as pool:
        for function in functions:
            pool.submit(_using(current_devices())(function))
        yield


def thread_count() -> int:
    """How many threads `in_parallel` would use from here."""
    if hasattr(_thread, "cancelled"):
        return 1
    devices = current_devices()
    # Two threads a GPU let one prepare a block while the other's runs.
    return max(core_count(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on worker threads, in order, reading `items` only a little ahead. Inside a worker it is plain `map`."""
    devices, count = current_devices(), thread_count()
    if count == 1 or (isinstance(items, list) and len(items) == 1):
        yield from map(function, items)
        return
    cancelled = threading.Event()

    def work(number: int, item: Item) -> Result:
        _thread.cancelled = cancelled
        with _using((devices[number % len(devices)],)):
            return function(item)

    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Result]] = deque()
        try:
            for number, item in enumerate(items):
                pending.append(pool.submit(work, number, item))
                if len(pending) > 3 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
