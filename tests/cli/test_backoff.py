import json

import pytest

from steadyhand.cli.main import main

FILE = """format = 1
sample_time = 1.0
[mv.u]
cost = -1.0
max_move = {move}
[cv.y]
high = 1.0
[dv.d]
{range}
[model.transfer.y]
u = {{ gain = 1.0, lags = [10.0] }}
d = {{ gain = 1.0, lags = [10.0] }}
"""


@pytest.fixture
def backoff(tmp_path, monkeypatch, capsys):
    def call(*options, move=2.0, range="range = 1.0"):
        (tmp_path / "c.toml").write_text(FILE.format(move=move, range=range))
        monkeypatch.setattr("sys.argv", ["steadyhand", "backoff", str(tmp_path / "c.toml"), *options])
        with pytest.raises(SystemExit) as left:
            main()
        return left.value.code, *capsys.readouterr()

    return call


def test_it_prints_the_point_and_draws_it(backoff, tmp_path):
    status, out, _ = backoff("--json", "--plot", str(tmp_path / "b.svg"))
    found = json.loads(out)
    assert (status, found["backoff.guaranteed"], found["cv.y.low_margin"]) == (0, True, 0)
    assert found["mv.u.target"] == pytest.approx(1 - found["cv.y.high_margin"])
    assert max(found["cv.y.high_worst"]["d"]) == 1
    assert "Worst DVs for cv.y.high" in (tmp_path / "b.svg").read_text(encoding="utf-8")


def test_moves_beyond_max_move_exit_1_with_the_limit_and_the_fraction(backoff):
    status, out, err = backoff(move=0.02)
    assert (status, "Worst for cv.y.high" in out) == (1, True)
    assert all(words in err for words in ("not guaranteed", "mv.u.max_move", "% of the DVs' ranges"))


def test_existence_succeeds_with_a_warning(backoff):
    status, _, err = backoff("--method", "existence", move=0.02)
    assert (status, "lower bound" in err) == (0, True)


def test_a_file_without_a_range_is_refused(backoff):
    status, _, err = backoff(range="")
    assert (status, "`range`" in err) == (2, True)
