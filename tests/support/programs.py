"""System programs that only some tests need."""

import shutil
import subprocess

import pytest

_PACKAGES = {"promtool": "prometheus", "systemd-analyze": "systemd"}


def accepted_by(program, *arguments, stdin=None):
    """Run a checker, and return all that it says. Skips the test if it is not installed."""
    if not shutil.which(program):
        pytest.skip(f"{program} is missing: apt-get install --no-install-recommends {_PACKAGES[program]}")
    done = subprocess.run([program, *arguments], input=stdin, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr
