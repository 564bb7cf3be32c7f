"""How a file is spelled makes no difference to the model."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.signal import lfilter

from steadyhand.studies.identify import pictures
from tests.support.journals import command


def test_messy_spellings_give_the_clean_files_model(tmp_path, capsys, monkeypatch):
    for name in ("draw_steps", "draw_fit"):
        monkeypatch.setattr(pictures, name, lambda *_: None)
    config = tmp_path / "controller.toml"
    config.write_text('time_unit = "min"\nsample_time = 1.0\n[mv.u]\nnode = "ns=2;s=FC1.SP"\n[cv.y]\n')
    u, pole = np.repeat([0, 1, 0, -1, 1, 0], 25), np.exp(-1 / 5)
    y = lfilter([0, 0, 0, 2 * (1 - pole)], [1, -pole], u) + np.random.default_rng(1).normal(0, 0.02, len(u))
    times = [datetime(2024, 1, 5, 23) + timedelta(minutes=k) for k in range(len(u))]

    def rows(form):
        return [form.format(k=k, t=t, u=u[k], y=f"{y[k]:.4f}") for k, t in enumerate(times)]

    def model(lines, encoding, *flags):
        (tmp_path / "data.csv").write_text("\n".join(lines), encoding)
        out = tmp_path / f"{encoding}.toml"
        done = command(capsys, "identify", config, tmp_path / "data.csv", "--out", out, "--json", *flags)
        assert done.status == 0, done.err
        return {name: value for name, value in json.loads(done.out).items() if name.startswith("model.")}

    clean = model(["time,u,y", *rows("{k},{u},{y}")], "utf-8")
    assert clean["model.transfer.y.u.gain"] == pytest.approx(2, rel=0.02)
    german = [row.replace(".", ",") for row in reversed(rows("{t:%d/%m/%Y %H:%M};{u};{y}"))]
    assert model(["Sprungversuch", "", "Zeit;fc1.sp;Y", ";%;°C", *german], "cp1252", "--day-first") == clean
    long = rows("FC1.SP\t{t:%b %d %Y %I:%M %p}\t{u}") + rows("y\t{t:%b %d %Y %I:%M %p}\t{y}")
    assert model(["Tag\tTime\tValue", *long], "utf-16") == clean
