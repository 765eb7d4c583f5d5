"""Runs the `sh` and `python` blocks of each page in turn. A `toml` block is saved under the name in its first line."""

import ast
import doctest
import re
import shlex

import numpy as np
import pytest
from launch import ROOT, run_python

import cem_fenicsx as cem
from cem_fenicsx.cli import main

BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if BLOCK.search(page.read_text())]


def programs(page):
    """The page's blocks. One in Python that uses the package without importing it continues the one before."""
    blocks = []
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python" and "cem." in code and "import cem_fenicsx" not in code:
            code = blocks.pop()[1] + code
        blocks.append((language, code))
    return blocks


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.long
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for language, code in programs(page):
        if language == "toml":
            path = tmp_path / code.splitlines()[0].removeprefix("# ")
            path.write_text(code)
            assert cem.read_setup(path).source == str(path)
        elif language == "python" and page.stem == "own-methods":
            assert not run_python("-c", code).stderr, "nothing may warn on first use"
        elif language == "python":
            exec(code, {"__name__": "__main__"})
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert program == "cem-fenicsx"
                capsys.readouterr()
                assert main(arguments) == 0
                done = capsys.readouterr()
                assert "FAULT" not in done.out and "warning" not in done.err


def private_names(code):
    """What a program takes from the package beyond its public names."""
    public = {f"cem_fenicsx.{name}" for name in (*cem.__all__, "__version__")}
    nodes, found, aliases = list(ast.walk(ast.parse(code))), set(), {"cem"}
    for node in nodes:
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
            aliases |= {each.asname or each.name for each in node.names if each.name == "cem_fenicsx"}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{each.name}" for each in node.names}
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in aliases:
            found.add(f"cem_fenicsx.{node.attr}")
    return {name for name in found - public if name.startswith("cem_fenicsx.")}


@pytest.mark.parametrize(
    "code",
    [
        "from cem_fenicsx.viz.fields import FieldView",
        "from cem_fenicsx import viz",
        "import cem_fenicsx.viz",
        "import cem_fenicsx as eit\neit.viz.fields",
    ],
)
def test_a_private_name_is_noticed(code):
    assert private_names(code)


def test_demos_and_snippets_use_public_names_only():
    sources = [(path, path.read_text()) for path in (ROOT / "demos").rglob("*.py")]
    sources += [(page, code) for page in PAGES for language, code in programs(page) if language == "python"]
    assert [(path.name, names) for path, code in sources if (names := private_names(code))] == []


def test_every_public_name_is_documented():
    listed = set(re.findall(r"auto\w+:: (\w+)(?:\(\))?$", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    assert listed == {name for name in cem.__all__ if getattr(cem, name)}


@pytest.mark.parametrize("name", [name for name in cem.__all__ if ">>>" in (getattr(cem, name).__doc__ or "")])
def test_example_in_the_docstring_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(cem, name).__doc__, {"cem": cem, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed
