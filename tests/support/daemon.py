"""A daemon against a simulated plant, and the means to watch and disturb both."""

import asyncio
import contextlib
import inspect
import socket
import tomllib
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil
import tomli_w
from asyncua import Client, ua

from steadyhand.config.loading import load_config
from steadyhand.daemon.clock import SampleClock

EXAMPLES = Path(__file__).parents[2] / "config"
PATIENCE = 90.0


async def until(condition):
    """Wait until `condition`, plain or async, gives something true, and return that."""
    async with asyncio.timeout(PATIENCE):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(0.01)


def ended(processes):
    def running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(running, processes))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def controller_file(folder, example, url, changes=None):
    """An example's controller file for the plant at `url`. `changes` are by dotted name; None removes a key."""
    data = tomllib.loads((EXAMPLES / example / "controller.toml").read_text(encoding="utf-8"))
    for name, value in {"plant.url": url, "operator.url": "opc.tcp://127.0.0.1:0", **(changes or {})}.items():
        *tables, key = name.split(".")
        table = data
        for part in tables:
            table = table.setdefault(part, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    path = folder / "controller.toml"
    path.write_text(tomli_w.dumps(data), encoding="utf-8")
    return path


class Tags:
    """The string node ids of one namespace of a server."""

    def __init__(self, client, index):
        self._client, self._index = client, index

    async def get(self, name):
        return await self._node(name).read_value()

    async def set(self, name, value):
        node = self._node(name)
        await node.write_value(ua.DataValue(ua.Variant(value, await node.read_data_type_as_variant_type())))

    async def events(self):
        """A list that fills with the events of the Server object."""
        found = []
        handler = SimpleNamespace(event_notification=found.append)
        await (await self._client.create_subscription(20, handler)).subscribe_events()
        return found

    def _node(self, name):
        return self._client.get_node(ua.NodeId(name, self._index))


@contextlib.asynccontextmanager
async def tags_of(url, namespace="urn:steadyhand:plant"):
    async with Client(url, timeout=PATIENCE, watchdog_intervall=PATIENCE) as client:
        yield Tags(client, await client.get_namespace_index(namespace))


class PatientClock(SampleClock):
    """The real sample grid with far deadlines, so that a busy machine costs overruns but no lost reads or solves."""

    slack = 10.0

    def seconds_until(self, share):
        return super().seconds_until(share) + share * self.slack


class Rig:
    """A daemon in this process, and the results of all its cycles."""

    def __init__(self, path, speed):
        from steadyhand.daemon.service import Daemon

        config = load_config(path)
        self.history = []
        self.clock = PatientClock(config.sample_seconds / speed)
        self.daemon = Daemon(config, path=path, speed=speed, on_cycle=self.history.append, clock=self.clock)

    async def __aenter__(self):
        self._task = asyncio.create_task(self.daemon.run())
        await self.until(lambda tags: True)
        return self

    async def __aexit__(self, *_):
        self.daemon.stop()
        if self._task:
            await self._task

    async def end(self):
        """Wait for the daemon to end by itself, and raise its error."""
        task, self._task = self._task, None
        await asyncio.wait_for(task, PATIENCE)

    async def until(self, condition, cycles=1):
        """The results, once `condition` has held for that many new cycles in a row."""
        start = len(self.history)

        def met():
            if self._task.done():
                raise AssertionError("the daemon has ended") from self._task.exception()
            return len(self.history) >= start + cycles and all(map(condition, self.history[-cycles:]))

        try:
            await until(met)
        except TimeoutError:
            last = {name: value for tags in self.history[-1:] for name, value in tags.items() if "status" in name}
            raise AssertionError(f"the condition was not met: {last}") from None
        return self.history[-1]

    async def cycles(self, count):
        return await self.until(lambda tags: True, count)

    async def state(self, state):
        return await self.until(lambda tags: tags["status.state"] == state)

    async def set(self, changes):
        await self.daemon.submit(changes, "test")


class Relay:
    """A loopback TCP relay to a test's own server. While `silent`, it drops all bytes and closes nothing."""

    def __init__(self, url):
        self._target = urlsplit(url).port
        self._writers = []
        self.silent = False
        self.connections = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await self._server.wait_closed()

    def cut(self):
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, reader, writer):
        self.connections += 1
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
        self._writers += [writer, far_writer]
        await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(65536):
                if not self.silent:
                    writer.write(data)
