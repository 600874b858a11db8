"""A folder of checkpoints, whatever they hold."""

import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.storage import checkpoint
from rcadjax.storage.checkpoint import Saved, Store
from tests.helpers import contents


def save(folder, number):
    with Store(folder) as store:
        store.latest()
        store.save(Saved({}, {"x": np.full(3, number, jnp.bfloat16)}, {"step": number}))


def test_resumes_leave_two_checkpoints(tmp_path):
    for number in range(10):
        save(tmp_path, number)
    assert len(list(tmp_path.glob("checkpoint-*"))) == 2
    _, lasting, working = Store(tmp_path).latest()
    assert lasting["x"].dtype == jnp.bfloat16 and (lasting["x"] == working["step"]).all()


def test_another_release_gets_the_lasting_part_alone(tmp_path, monkeypatch):
    save(tmp_path, 3)
    monkeypatch.setattr(checkpoint, "RELEASE", "a later one")
    _, lasting, working = Store(tmp_path).latest()
    assert (lasting["x"] == 3).all() and working is None


def test_a_changed_array_is_damage_though_its_file_is_sound(tmp_path):
    save(tmp_path, 3)
    (path,) = tmp_path.glob("*/arrays.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"lasting.x": np.zeros(3, "V2")})
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="damaged.*checksum"):
        Store(tmp_path).latest()
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    save(tmp_path, 3)
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 3)
    with pytest.raises(ValueError, match="format version 4"):
        Store(tmp_path).latest()


def test_a_bfloat16_that_was_stored_with_no_name_opens(tmp_path):
    arrays = {"header": checkpoint._text({}), "aux": np.ones(3, jnp.bfloat16)}
    np.savez(tmp_path / "arrays.npz", **arrays)
    assert checkpoint.digest(checkpoint._read_arrays(tmp_path)) == checkpoint.digest(arrays)
