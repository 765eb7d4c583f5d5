"""How `make` chooses between conda-forge and the wheel, on machines made of stand-ins for their programs."""

import re
import shutil
import subprocess
import tomllib

import pytest
from launch import ROOT

CONDA = 'mkdir -p .venv/conda-meta .venv/bin; cp "$(command -v true.sh)" .venv/bin/python; echo "$1" >> calls'
LIBRARIES = re.findall(r"(lib[\w.]+):", (ROOT / "tools/system-libraries").read_text())
PYTHON = """case "$*" in
*venv\\ .venv) mkdir -p .venv/bin; cp "$(command -v true.sh)" .venv/bin/pip ;;
*executable*) echo "$0" ;;
*get_python_version*) echo 3.12 ;;
*include*) echo "$PWD" ;;
*ensurepip*) [ -e Python.h ] ;;
esac"""
MACHINE = {
    "true.sh": "",
    "uname": '[ $# = 0 ] && echo Linux || echo "Linux x86_64"',
    "getconf": "echo glibc 2.36",
    "id": "echo 1000",
    "cc": "",
    "ldconfig": f"echo {' '.join(LIBRARIES)}",
    "python3.12": PYTHON,
}


@pytest.fixture
def install(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "Python.h").touch()
    shutil.copy(ROOT / "environment.yml", tmp_path)
    for name in ("sh", "dirname", "cp", "cmp", "mkdir", "rm", "rmdir", "sed", "tail"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))

    def run(route="", **programs):
        for name, text in (MACHINE | programs).items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / "bin" / name).chmod(0o755)
        variables = {"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path), "DOLFINX_FROM": route}
        command = ["sh", ROOT / "tools/environment"]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=60)
        made = "conda" if (tmp_path / ".venv/conda-meta").exists() else (tmp_path / ".venv").exists() and "wheel"
        return made if done.returncode == 0 else f"refused, leaving {made or 'nothing'}", done.stdout + done.stderr

    return run


@pytest.mark.parametrize(
    ("route", "programs", "outcome", "told"),
    [
        ("", {"micromamba": CONDA}, "conda", "from conda-forge"),
        ("", {"mamba": CONDA}, "conda", "from conda-forge"),
        ("", {"conda": CONDA}, "conda", "from conda-forge"),
        ("", {}, "wheel", "on the PATH, so .* third party's wheel"),
        ("", {"conda": CONDA + "; exit 1"}, "wheel", "has failed, so .* third party's wheel"),
        ("wheel", {"conda": CONDA}, "wheel", "third party's wheel"),
        ("conda", {}, "refused, leaving nothing", "Install micromamba"),
        ("conda", {"conda": CONDA + "; exit 1"}, "refused, leaving nothing", "has failed"),
        ("spack", {}, "refused, leaving nothing", "conda or wheel"),
        ("", {"getconf": "echo glibc 2.31"}, "refused, leaving nothing", "Install micromamba.*\n.*glibc 2.31"),
        ("", {"uname": "echo Darwin arm64"}, "refused, leaving nothing", "Install micromamba.*\n.*Darwin arm64"),
        ("", {"python3.12": "exit 1"}, "refused, leaving nothing", "Install micromamba.*\n.*Python 3.12"),
    ],
)
def test_the_route_follows_the_machine_and_the_variable(install, route, programs, outcome, told):
    made, said = install(route, **programs)
    assert made == outcome and re.search(told, said), said


def test_pythons_headers_and_venv_are_asked_for(install, tmp_path):
    (tmp_path / "Python.h").unlink()
    assert "apt-get install -y python3.12-dev python3.12-venv\n" in install()[1]


def test_an_environment_is_kept_and_updated_but_never_replaced(install, tmp_path):
    assert install(conda=CONDA)[0] == install()[0] == "conda"
    assert install("wheel")[0] == "refused, leaving conda"
    (tmp_path / "environment.yml").write_text("dependencies: [python]")
    assert install()[0] == "conda" and (tmp_path / "calls").read_text().split() == ["create", "install"]


def test_both_routes_ask_for_the_same_versions():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.sub(r"python-|-base", "", (ROOT / "environment.yml").read_text()).replace("_", "-").split()
    assert set(wanted) <= set(listed)
