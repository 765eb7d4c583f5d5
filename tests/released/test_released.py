"""Programs written against a release keep working. Each release has a record here, which is never changed."""

import json
from pathlib import Path

import pytest
from released import surface

RECORDS = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(scope="module", params=RECORDS, ids=lambda path: path.stem)
def record(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """What a call that suits the parameters `old` would trip over in `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"the default of {name} has changed"
    known = {name for name, _, _ in old}
    yield from (
        f"{name} is required"
        for name, kind, default in new
        if name not in known and default is None and not kind.startswith("VAR_")
    )


@pytest.mark.parametrize(
    ("new", "found"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"], ["c", "KEYWORD_ONLY", "2"]], []),
        ([["a", "POSITIONAL_OR_KEYWORD", None]], ["b is gone"]),
        ([["b", "POSITIONAL_OR_KEYWORD", "1"], ["a", "POSITIONAL_OR_KEYWORD", None]], ["a has moved"]),
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "2"]], ["the default of b has changed"]),
        (
            [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"], ["c", "KEYWORD_ONLY", None]],
            ["c is required"],
        ),
    ],
)
def test_the_guard_notices_each_kind_of_break(new, found):
    assert list(breaks([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]], new)) == found


def test_names_and_arguments_stay(record):
    now = {name: surface.parameters(name) for name in record["names"]}
    assert [name for name, old in record["names"].items() if (old is None) != (now[name] is None)] == []
    assert [f"{name}: {why}" for name, old in record["names"].items() if old for why in breaks(old, now[name])] == []


def test_flags_stay_and_none_becomes_required(record):
    now, commands = surface.flags(), {name.split()[0] for name in record["flags"]}
    assert {name: now.get(name) for name in record["flags"]} == record["flags"]
    assert not [n for n in now.keys() - record["flags"].keys() if n.split()[0] in commands and now[n]["required"]]


def test_setup_keys_and_their_defaults_stay(record):
    assert surface.setup_keys().items() >= record["setup_keys"].items()


@pytest.mark.parametrize(("part", "tolerance"), [("protocols", 1e-9), ("forward_data", 1e-3)])
def test_arguments_mean_what_they_meant(record, part, tolerance):
    now = getattr(surface, part)()
    for name, numbers in record[part].items():
        assert now[name] == pytest.approx(numbers, rel=tolerance, abs=1e-12), name


def test_a_named_prior_gives_the_image_and_the_files_that_it_gave(record):
    for kind, now in surface.command().items():
        old = record["command"][kind]
        assert now["status"] == old["status"] and set(now["files"]) >= set(old["files"])
        assert now["keys"].items() >= old["keys"].items()
        assert now["numbers"] == pytest.approx(old["numbers"], rel=0.05), kind


def test_each_command_writes_the_files_and_keys_that_it_wrote():
    records = [json.loads(path.read_text()).get("written", {}) for path in RECORDS]
    for command, now in surface.written().items():
        olds = [record[command] for record in records if command in record]
        assert olds and all(now["status"] == old["status"] for old in olds), command
        assert all(set(now["files"]) >= set(old["files"]) for old in olds), command
        assert all(now["keys"].items() >= old["keys"].items() for old in olds), command
        for old in olds:
            assert all(set(now["contents"][file]) >= set(names) for file, names in old.get("contents", {}).items()), (
                command
            )
