"""Scripts that were written for a release, and passed on it, run unchanged."""

import pytest

from tests.helpers import ROOT, finish, start_python

SCRIPTS = sorted((ROOT / "tests" / "released").glob("*/*.py"))


@pytest.mark.study
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_script_runs(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    finish(start_python(script))
