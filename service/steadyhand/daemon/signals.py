"""A clean stop on Ctrl-C or a service manager's request."""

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
                undo.callback(signal.signal, number, signal.getsignal(number))
                undo.callback(loop.remove_signal_handler, number)
                loop.add_signal_handler(number, stop)
        yield
