"""The proxy, before a server that echoes and notes what it gets."""

import asyncio
import time
from contextlib import asynccontextmanager, closing

import pytest

from steadyhand.studies.soak.proxy import Proxy


@pytest.fixture
async def staged():
    received = bytearray()

    async def echo(reader, writer):
        with closing(writer):
            while data := await reader.read(100):
                received.extend(data)
                writer.write(data)

    server = await asyncio.start_server(echo, "127.0.0.1", 0)
    with closing(server):
        async with Proxy(server.sockets[0].getsockname()[1]) as proxy:
            yield proxy, received


@asynccontextmanager
async def client(proxy):
    reader, writer = await asyncio.open_connection("127.0.0.1", int(proxy.url.rpartition(":")[2]))
    with closing(writer):
        async with asyncio.timeout(30):
            yield reader, writer


async def ask(reader, writer, data):
    writer.write(data)
    return await reader.readexactly(len(data))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


async def test_a_held_request_is_overtaken_and_lands_after_its_sender_has_gone(staged):
    proxy, received = staged
    async with client(proxy) as (reader, writer):
        await ask(reader, writer, b"a")
        proxy.hold("requests")
        writer.write(b"old")
        await until(lambda: proxy.waiting("requests") == 3)
        writer.transport.abort()
    async with client(proxy) as line:
        await ask(*line, b"new")
    proxy.release()
    await until(lambda: not proxy.connections)
    assert received == b"anewold"


async def test_a_held_reply_does_not_keep_the_request_from_the_server(staged):
    proxy, received = staged
    proxy.hold("replies", new_too=True)
    async with client(proxy) as (reader, writer):
        writer.write(b"abc")
        await until(lambda: proxy.waiting("replies") == 3)
        assert received == b"abc"
        proxy.release()
        assert await reader.readexactly(3) == b"abc"


async def test_a_delay_applies_each_way(staged):
    proxy, _ = staged
    proxy.delay, began = 0.05, time.monotonic()
    async with client(proxy) as line:
        await ask(*line, b"a")
    assert time.monotonic() - began > 0.07


async def test_a_cut_loses_what_was_held_and_a_refusal_passes_nothing_on(staged):
    proxy, received = staged
    async with client(proxy) as (reader, writer):
        await ask(reader, writer, b"a")
        proxy.hold()
        writer.write(b"lost")
        await until(proxy.waiting)
        proxy.cut()
        assert await reader.read() == b""
    proxy.release()
    proxy.refusing = True
    async with client(proxy) as (reader, _):
        assert await reader.read() == b""
    assert (received, proxy.accepted) == (b"a", 1)
