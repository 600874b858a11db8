"""Every Python example in the README and the docs runs, and the package installs."""

import os
import pathlib
import re
import shutil
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rcadjax
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def case(page):
    if "rcadjax.fit(" in page.read_text():
        return pytest.param(page, id=page.name, marks=pytest.mark.study)
    first = page.stem in ("README", "quick-start")
    return pytest.param(page, id=page.name, marks=[] if first else pytest.mark.slow)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.optimised
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
        assert getattr(namespace.get("result"), "converged", True)
    plt.close("all")


@pytest.mark.slow
def test_the_readmes_pipeline_gives_each_data_set_its_own_noise():
    means = []
    code = next(example for example in examples(PAGES[0]) if "vmap" in example)
    exec(code, {"jax": jax, "jnp": jax.numpy, "rcadjax": rcadjax, "print": means.append})
    assert np.ptp(means[0] - np.array([-1, 0, 3])) > 1e-3


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def project(tmp_path):
    """A copy of all that the package and the site are built from."""
    for name in ("rcadjax", "docs"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, tmp_path / "project" / name, ignore=ignore)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "project")
    return tmp_path / "project"


@pytest.mark.study
def test_the_site_has_every_public_name_and_fails_on_a_broken_link(project):
    build = sys.executable, "-m", "sphinx", "--fail-on-warning", "docs", "site"
    call(*build, cwd=project)
    reference = (project / "site" / "api.html").read_text()
    for name in [*rcadjax.__all__, *(f"theory.{name}" for name in rcadjax.theory.__all__)]:
        assert f'rcadjax.{name}"' in reference
    with (project / "README.md").open("a") as page:
        page.write("\n[a](docs/absent.md) [b](docs/sample.md#nowhere)")
    with pytest.raises(AssertionError, match=r"(?s)absent.*nowhere"):
        call(*build, cwd=project)


def check_readme(python, site, **options):
    script = "\n".join([*examples(PAGES[0]), "print(rcadjax.__file__)"])
    out = call(python, "-c", script, **options)
    assert "Converged" in out
    installed = pathlib.Path(out.splitlines()[-1])
    assert installed.is_relative_to(site)
    assert installed.with_name("py.typed").exists()


@pytest.mark.install
@pytest.mark.study
def test_a_wheel_in_an_empty_environment_runs_the_readme(project, tmp_path):
    call(sys.executable, "-m", "build", "--wheel", project)
    call(sys.executable, "-m", "venv", tmp_path / "empty")
    python = tmp_path / "empty" / "bin" / "python"
    call(python, "-m", "pip", "install", next((project / "dist").glob("*.whl")))
    check_readme(python, tmp_path / "empty", cwd=tmp_path)


@pytest.mark.install
@pytest.mark.study
def test_a_copy_installed_from_git_runs_the_readme(project, tmp_path):
    git = ["git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        call(*git, *command)
    site, requirement = tmp_path / "site", f"git+{project.as_uri()}"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, requirement)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    check_readme(sys.executable, site, cwd=tmp_path, env=environment)
