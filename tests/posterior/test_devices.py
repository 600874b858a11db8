"""`sample` and `fit` on several devices, which need a process of their own."""

import json

import pytest

from tests.helpers import ROOT, finish, start_python

pytestmark = pytest.mark.study


def test_sample_on_four_devices():
    assert finish(start_python(ROOT / "tests/posterior/four_devices.py")).strip() == "agreed"


@pytest.mark.parametrize(
    "name",
    ["sample_under", "sample_with", "a_tuned", "data-explicit", "data-auto", "data-shard-map"],
)
def test_idiom(name):
    printed = finish(start_python(ROOT / "tests/posterior/two_devices.py", name))
    assert list(json.loads(printed.splitlines()[-1]).values()) == [None]
