"""An event loop whose time jumps to the next timer, so that a machine's load changes nothing."""

import asyncio
import selectors
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar
from unittest import mock

T = TypeVar("T")

_START_S = 1000.0  # the frameworks take a time of zero to mean "never"


class _Selector(selectors.DefaultSelector):
    now_s = _START_S

    def select(self, timeout: float | None = None) -> list[Any]:
        if ready := super().select(0):  # on loopback, what has been sent has arrived
            return ready
        if timeout is None:
            raise RuntimeError("every task is waiting, and no timer is set")
        self.now_s += timeout
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _Selector()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now_s

    def run_in_executor(self, executor: Any, func: Callable[..., T], *args: Any) -> Any:
        """Work for a thread is done at once, and takes no time."""
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def run_simulated(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, with `time.time` and `time.monotonic` on the simulated clock too."""
    with asyncio.Runner(loop_factory=_Loop) as runner:
        now = runner.get_loop().time
        with mock.patch.multiple(time, time=now, monotonic=now):
            return runner.run(main)
