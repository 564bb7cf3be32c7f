"""A TCP proxy on loopback that delays, holds and cuts what passes through it."""

import asyncio
import contextlib
import time
from typing import Literal

Direction = Literal["requests", "replies", "both"]

_HOST = "127.0.0.1"
_CHUNK = 2**16


class _Lane:
    """One direction of one connection. Bytes stay in order, and the end of the stream comes after them."""

    def __init__(self, *, held: bool) -> None:
        self.queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
        self.open = asyncio.Event()
        self.waiting = 0
        if not held:
            self.open.set()


class Proxy:
    """Stands before the server at `port` of this machine. Use it with `async with`, and connect to `url`."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._connections: dict[asyncio.Task[None], dict[str, _Lane]] = {}
        self._held_from_the_start: set[str] = set()
        self.url = ""
        self.delay = 0.0
        """Seconds added in each direction."""
        self.refusing = False
        """Whether a new connection is closed at once."""
        self.accepted = 0
        """How many connections have been passed on."""

    async def __aenter__(self) -> "Proxy":
        self._server = await asyncio.start_server(self._accept, _HOST, 0)
        self.url = f"opc.tcp://{_HOST}:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        tasks = list(self._connections)
        self.cut()
        await asyncio.gather(*tasks, return_exceptions=True)

    @property
    def connections(self) -> int:
        """Those that are open, or still have bytes to deliver."""
        return len(self._connections)

    def waiting(self, direction: Direction = "both") -> int:
        """The bytes that have come in and are not yet passed on."""
        return sum(lanes[name].waiting for lanes in self._connections.values() for name in _names(direction))

    def hold(self, direction: Direction = "both", *, new_too: bool = False) -> None:
        """Keep bytes back until `release`, even if their sender goes. A new connection is spared, unless `new_too`."""
        for name in _names(direction):
            for lanes in self._connections.values():
                lanes[name].open.clear()
            if new_too:
                self._held_from_the_start.add(name)

    def release(self) -> None:
        self._held_from_the_start.clear()
        for lanes in self._connections.values():
            for lane in lanes.values():
                lane.open.set()

    def cut(self) -> None:
        """End every connection at both ends. What it still held is lost."""
        for task in self._connections:
            task.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.refusing:
            writer.transport.abort()
            return
        self.accepted += 1
        lanes = {name: _Lane(held=name in self._held_from_the_start) for name in _names("both")}
        task = asyncio.create_task(self._carry(reader, writer, lanes))
        self._connections[task] = lanes
        task.add_done_callback(self._connections.pop)
        task.add_done_callback(lambda _: writer.close())

    async def _carry(
        self, requests: asyncio.StreamReader, client: asyncio.StreamWriter, lanes: dict[str, _Lane]
    ) -> None:
        try:
            replies, server = await asyncio.open_connection(_HOST, self._port)
        except OSError:
            return
        with contextlib.closing(server):
            async with asyncio.TaskGroup() as group:
                for name, reader, writer in (("requests", requests, server), ("replies", replies, client)):
                    group.create_task(self._take(reader, lanes[name]))
                    group.create_task(_give(lanes[name], writer))

    async def _take(self, reader: asyncio.StreamReader, lane: _Lane) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(_CHUNK):
                lane.waiting += len(data)
                lane.queue.put_nowait((time.monotonic() + self.delay, data))
        lane.queue.put_nowait((time.monotonic() + self.delay, b""))


async def _give(lane: _Lane, writer: asyncio.StreamWriter) -> None:
    while True:
        due, data = await lane.queue.get()
        await asyncio.sleep(due - time.monotonic())
        await lane.open.wait()
        lane.waiting -= len(data)
        if not data:
            writer.close()
            return
        if not writer.is_closing():
            writer.write(data)


def _names(direction: Direction) -> tuple[str, ...]:
    return ("requests", "replies") if direction == "both" else (direction,)
