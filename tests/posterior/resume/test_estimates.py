"""Folders of `estimate` beside those of `sample`."""

import shutil

import numpy as np
import pytest

import rcadjax
from tests.ensemble.test_checkpoint import go
from tests.helpers import ROOT, contents


def test_the_folders_of_sample_and_estimate_are_not_mixed_up(tmp_path):
    go(tmp_path / "estimate")
    shutil.copytree(ROOT / "tests/data/checkpoint-v2", tmp_path / "sample")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="of `sample`, not of `estimate`"):
        go(tmp_path / "sample")
    with pytest.raises(ValueError, match="of `estimate`, not of `sample`"):
        rcadjax.sample(0, lambda x: -x @ x, np.ones(2), checkpoint=tmp_path / "estimate")
    with pytest.raises(ValueError, match="Call `estimate`"):
        rcadjax.load(tmp_path / "estimate")
    assert contents(tmp_path) == before
