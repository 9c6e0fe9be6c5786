"""The checks behind `make test-lowest`."""

import pytest
from packaging.version import Version

import lowest


def test_every_declared_dependency_has_one_floor():
    found = lowest.floors(lowest.declared(*lowest.PROJECT["project"]["optional-dependencies"]))
    assert {"pandas", "mlflow", "dask", "pytest", "bt"} <= set(found)


def test_floors_are_read_for_this_platform():
    lines = ["A_b[x]>=1.2,<2", "c==3", "d>=1; python_version < '3'", "stagewise[data]"]
    assert lowest.floors(lines) == {"a-b": Version("1.2"), "c": Version("3")}


@pytest.mark.parametrize("lines", [["a"], ["a<2"], ["a>1"], ["a>=1", "a>=2"]])
def test_no_floor_or_two_are_an_error(lines):
    with pytest.raises(SystemExit, match="floor"):
        lowest.floors(lines)


def test_a_version_off_its_floor_is_named(tmp_path):
    for name, version in (("A_b", "1.2.0"), ("c", "3.0.1")):
        (folder := tmp_path / f"{name}-{version}.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    wanted = {"a-b": Version("1.2"), "c": Version("3"), "d": Version("1")}
    assert lowest.strays(wanted, tmp_path) == ["c is 3.0.1, not 3", "d is missing, not 1"]
