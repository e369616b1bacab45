"""A device is registered for a whole process, so its cases get one of their own."""

from pathlib import Path

import pytest

from ..support import ROOT, run_python


@pytest.mark.slow
def test_everything_runs_on_a_second_device():
    cases = Path(__file__).with_name("cases.py")
    done = run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", cases, cwd=ROOT)
    assert " passed" in done.stdout and "skipped" not in done.stdout
