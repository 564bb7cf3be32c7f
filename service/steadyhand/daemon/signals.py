"""A clean stop on Ctrl+C or a service manager's request, and a reload on SIGHUP."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def stop_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Within this block, SIGINT and SIGTERM (on Windows also Ctrl-Break) call `stop` in the running event loop."""
    loop = asyncio.get_running_loop()
    numbers = [signal.SIGINT, signal.SIGTERM]
    with contextlib.ExitStack() as undo:
        if sys.platform == "win32":
            for number in (*numbers, signal.SIGBREAK):
                undo.callback(signal.signal, number, signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop)))
        else:
            for number in numbers:
                _take_over(number, stop, undo)
        yield


@contextlib.contextmanager
def hangup_noted() -> Iterator[list[int]]:
    """Within this block a SIGHUP, which would end the process, is added to the list. Windows has none."""
    seen: list[int] = []
    with contextlib.ExitStack() as undo:
        if sys.platform != "win32":
            before = signal.signal(signal.SIGHUP, lambda number, _: seen.append(number))
            undo.callback(signal.signal, signal.SIGHUP, before)
        yield seen


@contextlib.contextmanager
def reload_on_hangup(reload: Callable[[], None]) -> Iterator[None]:
    """Within this block, SIGHUP calls `reload` in the running event loop."""
    with contextlib.ExitStack() as undo:
        if sys.platform != "win32":
            _take_over(signal.SIGHUP, reload, undo)
        yield


def _take_over(number: int, handler: Callable[[], None], undo: contextlib.ExitStack) -> None:
    loop = asyncio.get_running_loop()
    undo.callback(signal.signal, number, signal.getsignal(number))
    undo.callback(loop.remove_signal_handler, number)
    loop.add_signal_handler(number, handler)
