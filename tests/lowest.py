"""Install every declared dependency at exactly its floor, in the environment that runs this.

The floors are pinned too, since `lowest-direct` alone lifts one that cannot be had, in silence.
"""

import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def floors(requirements):
    """The lowest version that each requirement allows, for those that apply on this platform."""
    found = {}
    for needed in map(Requirement, requirements):
        name = canonicalize_name(needed.name)
        if name == "stagewise" or (needed.marker and not needed.marker.evaluate()):
            continue
        bounds = [Version(s.version) for s in needed.specifier if s.operator in (">=", "==")]
        if len(bounds) != 1:
            raise SystemExit(f"{needed} needs one floor in pyproject.toml: {name}>=VERSION.")
        if found.setdefault(name, bounds[0]) != bounds[0]:
            raise SystemExit(f"{name} has two floors in pyproject.toml. Give both the higher.")
    return found


def declared(*extras):
    """The requirements of the package with these extras."""
    project = PROJECT["project"]
    optional = project["optional-dependencies"]
    return project["dependencies"] + [line for extra in extras for line in optional[extra]]


def strays(wanted, site):
    """What the folder of packages `site` lacks, or holds at another version than is wanted."""
    held = {canonicalize_name(d.name): Version(d.version) for d in distributions(path=[str(site)])}
    return [
        f"{name} is {held.get(name, 'missing')}, not {floor}"
        for name, floor in wanted.items()
        if held.get(name) != floor
    ]


def uv(*words):
    if subprocess.run([sys.executable, "-m", "uv", *words], cwd=ROOT).returncode:
        raise SystemExit("uv failed. If a floor cannot be installed, raise it in pyproject.toml.")


def pinned(file, versions):
    file.write_text("".join(f"{name}=={version}\n" for name, version in versions.items()))
    return file


def main():
    if sys.prefix == sys.base_prefix:
        raise SystemExit("This would downgrade your Python's packages. Run `make test-lowest`.")
    place = Path(sys.prefix)
    extras = set(PROJECT["project"]["optional-dependencies"])
    pins = pinned(place / "floors.txt", floors(declared(*extras)))
    backend = pinned(place / "backend.txt", floors(PROJECT["build-system"]["requires"]))
    install = ["pip", "install", "-q", "--python", sys.executable, "-c", pins, "-b", backend]
    install += ["--resolution", "lowest-direct"]
    # No test uses the peers, and one is under the GPL, so their floors need only resolve.
    uv(*install, "--dry-run", "-e", ".[peers,data]")
    tested = sorted(extras - {"peers"})
    uv(*install, "--compile-bytecode", "-e", f".[{','.join(tested)}]")
    wanted = floors(declared(*tested))
    if wrong := strays(wanted, sysconfig.get_path("purelib")):
        raise SystemExit(f"Not at the declared floor: {'; '.join(wrong)}.")
    print(f"{len(wanted)} dependencies are at their floors in {place}.")


if __name__ == "__main__":
    main()
