import math

from steadyhand.cli.demo_view import CYCLES_A_LINE, PlainView


def test_a_variable_without_a_reading_is_left_out_of_the_line(capsys):
    view = PlainView()
    status = {"status.state": "on", "status.stage": "constrained", "status.reason": ""}
    for _ in range(CYCLES_A_LINE):
        view.show(status | {"cv.top.value": 96.25, "dv.feed.value": math.nan})
    assert capsys.readouterr().out.splitlines()[-1] == "cycle 10: on, constrained  top=96.25"
