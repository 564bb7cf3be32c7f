"""A short soak of a site's file as it is, through the command."""

import json
import socket
import subprocess
import sys

import pytest

from steadyhand.journal.database import open_to_read
from tests.support.journals import command

SITE = """
name = "../<b>site"
time_unit = "min"
sample_time = 1.0
mode = "on"

[mv.fuel]
description = "<script>alert(1)</script>"
nominal = 50.0
low = 30.0
high = 70.0
max_move = 0.7
raw_range = [0, 27648]
engineering_range = [0.0, 100.0]
node = 'ns=3;s="DB1"."Fuel".SP'
remote_node = "ns=2;i=17"
remote_values = [4, 6]

[mv.air]
description = "=1+1"
low = -9.0
high = 9.0
max_move = 0.5
node = "nsu=urn:site:dcs;i=17"
readback_node = "ns=2;g=09087e75-8e5e-499b-954f-f2a9603db28a"
remote_node = "ns=2;b=YWJj"
remote_values = ["RCAS"]

[cv.heat]
setpoint = 0.0
node = "nsu=urn:site:dcs;s=TI1.PV"

[cv.oxygen]
low = -5.0
intermittent = true
node = "ns=2;s=AI1"
sampled_at_node = "ns=2;s=AI1.Time"

[dv.feed]
raw_range = [4, 20]
engineering_range = [-50.0, 50.0]
node = "ns=2;s=FI1"
forecast_node = "ns=2;s=FI1.Ahead"

[model.transfer]
heat = { fuel = { gain = 2.0, lags = [3.0] }, feed = { gain = -1.0, lags = [3.0] } }
oxygen = { air = { gain = 1.0, lags = [2.0] }, fuel = { gain = -0.3, lags = [2.0] } }

[plant]
url = "opc.tcp://127.0.0.1:PLANT"
redundant_urls = ["opc.tcp://127.0.0.1:STANDBY"]
security = "Basic256Sha256"
certificate = "absent.der"
private_key = "absent.key"
server_certificate = "absent-too.der"
user = "mpc"
password_env = "NOT_SET"
heartbeat_node = "ns=2;i=1"

[operator]
url = "opc.tcp://127.0.0.1:OPERATOR"

[web]
url = "http://127.0.0.1:WEB"

[journal]
path = "real.db"
"""
SEED, CYCLES = "279", 300


def soak(folder, *arguments):
    line = [sys.executable, "-m", "steadyhand", "soak", "site.toml", *arguments]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Listeners hold every address of the file, so a daemon that tried to serve at one would fail too."""
    folder, text = tmp_path_factory.mktemp("soak"), SITE
    listeners = {name: socket.create_server(("127.0.0.1", 0)) for name in ("PLANT", "STANDBY", "OPERATOR", "WEB")}
    for name, listener in listeners.items():
        listener.setblocking(False)
        text = text.replace(f":{name}", f":{listener.getsockname()[1]}")
    (folder / "site.toml").write_text(text)
    done = soak(folder, "--cycles", str(CYCLES), "--seed", SEED, "--json", "--journal", "kept.db")
    assert done.returncode == 0, done.stdout + done.stderr
    yield folder, json.loads(done.stdout), listeners.values()
    for listener in listeners.values():
        listener.close()


def test_a_sound_controller_passes(site):
    _, figures, _ = site
    assert figures["soak.passed"]
    assert figures["soak.cycles"] == CYCLES
    assert figures["soak.writes"] > CYCLES / 2
    assert figures["soak.daemon_starts"] > 1
    assert "server restart, long" in figures["soak.faults"]
    assert (figures["soak.occasions.travel"], figures["soak.violations.travel"]) == (0, 0)


def test_nothing_of_the_site_is_touched(site):
    folder, _, listeners = site
    for listener in listeners:
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert not list(folder.glob("real.db*"))


def test_the_journal_is_kept_on_request(site):
    db = open_to_read(site[0] / "kept.db")
    assert db.execute("SELECT count(*) FROM records").fetchone()[0] > 0.8 * CYCLES
    db.close()


def test_its_journal_replays_through_the_faults_and_the_kill(site, capsys):
    done = command(capsys, "replay", site[0] / "kept.db")
    assert (done.status, "Confirmed all" in done.out, "a restart" in done.out) == (0, True, True)


def test_the_report_is_one_file_in_which_text_stays_text(site):
    folder, figures, _ = site
    (page,) = folder.glob("*.html")
    html = page.read_text(encoding="utf-8")
    assert page.name == figures["soak.report"]
    assert "&lt;script&gt;alert(1)" in html
    assert "=1+1" in html
    assert not any(markup in html for markup in ("<script", "<b>", "src=", "href="))


def test_the_real_journal_is_refused(site):
    done = soak(site[0], "--journal", "real.db")
    assert done.returncode == 2
    assert "real journal" in done.stderr
