import tomllib

import pytest

from steadyhand.config.loading import parse_config

COLUMN = """\
name = "column"
time_unit = "min"
sample_time = 0.5

[mv.reflux]
unit = "lb/min"
low = 1.5
high = 2.5
max_move = 0.05
node = "ns=2;s=Reflux"
remote_node = "none"

[mv.steam]
node = "ns=2;s=Steam"

[cv.top]
unit = "°C"
setpoint = 96.25
low = 90
high = 99
node = "ns=2;s=Top"

[cv.bottom]
measured = false

[dv.feed]
range = 0.3

[model.transfer.top]
reflux = { gain = 12.8, lags = [16.7], delay = 1.0 }
feed = { num = [3.8], den = [14.9, 1] }

[model.state_space]
inputs = ["steam"]
outputs = ["bottom"]
a = [[-1, 0], [1, -2]]
b = [[1], [0]]
c = [[0, 1]]
discrete = false
"""


@pytest.fixture
def text():
    return COLUMN


@pytest.fixture
def data():
    return tomllib.loads(COLUMN)


@pytest.fixture
def config(data):
    return parse_config(data)


@pytest.fixture
def edited():
    """The column's tables with some dotted names set, or deleted by `...`."""

    def edit(changes):
        tables = tomllib.loads(COLUMN)
        for name, value in changes.items():
            *above, key = name.split(".")
            table = tables
            for step in above:
                table = table.setdefault(step, {})
            if value is ...:
                del table[key]
            else:
                table[key] = value
        return tables

    return edit
