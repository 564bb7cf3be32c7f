import asyncio
import math

import pytest
from asyncua import Server, ua

from steadyhand.config.schema import Config
from steadyhand.link.plant import PlantLink
from tests.support.daemon import PATIENCE


async def test_a_forecast_is_read_in_engineering_units_and_a_bad_one_is_absent():
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    await server.register_namespace("urn:test:plc")
    await server.nodes.objects.add_variable("ns=2;s=x", "2:x", 1.0)
    node = await server.nodes.objects.add_variable("ns=2;s=ahead", "2:ahead", [0.0, 500.0])
    plain = {"node": "ns=2;s=x"}
    feed = {**plain, "forecast_node": "ns=2;s=ahead", "raw_range": [0, 1000], "engineering_range": [10, 20]}
    async with server:
        plant = {"url": f"opc.tcp://127.0.0.1:{server.bserver.port}", "security": "none"}
        tables = {"sample_time": 1.0, "mv": {"u": plain}, "cv": {"y": plain}, "dv": {"feed": feed}, "plant": plant}
        link = PlantLink(Config.model_validate(tables), 1.0)
        task = asyncio.create_task(link.connection.maintain())
        await link.connection.tried.wait()
        assert (await link.read(PATIENCE)).readings["dv.feed.forecast"] == pytest.approx([10.0, 15.0])
        uncertain = ua.StatusCode(ua.StatusCodes.Uncertain)
        for value, status in [([1.0, math.nan], None), ([], None), (3.0, None), ([1.0], uncertain)]:
            await node.write_value(ua.DataValue(ua.Variant(value, ua.VariantType.Double), status or ua.StatusCode()))
            readings = (await link.read(PATIENCE)).readings
            assert ("dv.feed.forecast" in readings, readings["y"]) == (False, 1.0)
        task.cancel()
        await asyncio.wait([task])
