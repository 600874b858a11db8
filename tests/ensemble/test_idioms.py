"""JAX's sharding idioms. The checks are in two_devices.py, which needs a process of its own."""

import json

import pytest

from tests.ensemble import two_devices
from tests.helpers import finish, start_python

# The variants of an idiom share a process.
FAMILIES = sorted({name.split("-")[0] for name in two_devices.IDIOMS})


@pytest.mark.study
@pytest.mark.parametrize("family", FAMILIES)
def test_idiom(family):
    failures = json.loads(finish(start_python(two_devices.__file__, family)).splitlines()[-1])
    assert failures
    assert not any(failures.values()), "\n".join(f"{k}: {v}" for k, v in failures.items() if v)
