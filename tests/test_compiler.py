"""A machine without a working compiler gets one line, and a cache that is damaged or unusable is mended."""

import logging
import os
import shlex
import shutil
import sys
import sysconfig
from types import SimpleNamespace

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from launch import run_cli

import cem_fenicsx as cem
from cem_fenicsx import kernels
from cem_fenicsx.runtime import compiler, form_cache

form_cache.guard()


def area(cache, comm=MPI.COMM_SELF):
    square = mesh.create_unit_square(comm, 2, 2)
    return comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(square), jit_options={"cache_dir": cache})))


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def test_a_cache_with_missing_empty_or_short_files_is_rebuilt(tmp_path):
    assert area(tmp_path / "whole") == pytest.approx(1)
    damages = [
        ("*.so", os.unlink),
        ("*.so", lambda path: os.truncate(path, 0)),
        ("*.so", lambda path: os.truncate(path, path.stat().st_size // 3)),
        ("*.c", os.unlink),
        ("*.cached", os.unlink),
    ]
    for number, (pattern, damage) in enumerate(damages):
        cache = shutil.copytree(tmp_path / "whole", tmp_path / str(number))
        (path,) = cache.glob(pattern)
        damage(path)
        assert area(cache) == pytest.approx(1)


def test_a_kernel_that_is_cut_short_is_rebuilt(tmp_path):
    source = "int seven() {return 7;}"
    compiler.build(source, tmp_path / "k.so", [[]])
    os.truncate(tmp_path / "k.so", 2000)
    assert kernels._loaded(source, tmp_path / "k.so").seven() == 7


def test_a_whole_cache_needs_no_compiler(tmp_path, monkeypatch):
    area(tmp_path / "whole")
    monkeypatch.setenv("CC", "false")
    assert area(tmp_path / "whole") == pytest.approx(1)


def test_a_cache_on_a_noexec_mount_is_avoided_or_named(tmp_path, monkeypatch):
    def mounts(folder):
        return SimpleNamespace(f_flag=os.ST_NOEXEC * folder.name.startswith("noexec"))

    monkeypatch.setattr(os, "statvfs", mounts)
    monkeypatch.setattr(compiler, "private_folder", lambda: tmp_path / "other")
    assert compiler.usable_cache(tmp_path / "new") == tmp_path / "new"
    assert compiler.usable_cache(tmp_path / os.fsdecode(b"\xfc")) == tmp_path / "other"
    assert area(tmp_path / "noexec") == pytest.approx(1) and list(tmp_path.glob("other/*.so"))
    monkeypatch.setattr(compiler, "private_folder", lambda: tmp_path / "noexec too")
    with pytest.raises(cem.SolverError, match=r"noexec.*XDG_CACHE_HOME"):
        area(tmp_path / "noexec again")


def test_no_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    with pytest.raises(cem.SolverError, match="needs a C compiler, and found none"):
        area(tmp_path)


def test_the_environments_own_compiler_is_found_without_activation(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    own = script(tmp_path / "bin/cc", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    assert compiler.find_compiler()[0] == own


@pytest.mark.parametrize(("flag", "advice"), [("", r"python3\.\d+-dev"), ("-nostdinc", "libc6-dev")])
def test_missing_headers_are_named(tmp_path, monkeypatch, capfd, flag, advice):
    monkeypatch.setenv("CC", f"{compiler.find_compiler()[0]} {flag}")
    if not flag:
        monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    with pytest.raises(cem.SolverError, match=advice):
        area(tmp_path)
    assert capfd.readouterr().err == ""


@pytest.mark.mpi
def test_every_rank_hears_why_a_form_did_not_compile(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(cem.SolverError, match="compiler false failed"):
        area(tmp_path, MPI.COMM_WORLD)


def test_a_compiler_that_fails_on_the_form_alone_is_named_and_leaves_no_trace(tmp_path, monkeypatch):
    failing = f'case "$*" in *libffcx*) exit 1 ;; esac\nexec {shlex.join(compiler.find_compiler())} "$@"'
    monkeypatch.setenv("CC", named := script(tmp_path / "cc", failing))
    handlers = list(logging.root.handlers)
    with pytest.raises(cem.SolverError, match="failed on a form"):
        area(tmp_path)
    assert (logging.root.handlers, os.environ["CC"]) == (handlers, named)
    monkeypatch.delenv("CC")
    assert area(tmp_path) == pytest.approx(1) and "CC" not in os.environ


def test_the_command_says_it_in_one_line(tmp_path):
    done = run_cli(
        "demo", "--out", tmp_path, env=os.environ | {"CC": "false", "XDG_CACHE_HOME": str(tmp_path)}, status=1
    )
    (line,) = done.stderr.splitlines()
    assert "compiler false failed" in line


def test_a_compiler_that_hangs_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", script(tmp_path / "cc", "exec sleep 99"))
    monkeypatch.setattr(compiler, "_SECONDS", 0.2)
    with pytest.raises(cem.SolverError, match="did not finish"):
        area(tmp_path)
