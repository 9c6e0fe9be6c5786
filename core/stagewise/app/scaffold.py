"""`stagewise new`: a small working plugin and its test."""

import keyword
import sys
from importlib.util import find_spec
from pathlib import Path

import lazy_loader

from stagewise.app import terminal
from stagewise.discovery.registry import BUILT_IN, KINDS, Registry
from stagewise.model.errors import choices, require

jinja2 = lazy_loader.load("jinja2")

_CHOICE = {
    "strategy": "'strategies=[{},equal_weight]'",
    "market": "market={}",
    "estimator": "estimator={} paths=100",
    "tree": "tree={} 'strategies=[tree_downside,equal_weight]' paths=20",
    "cost": "cost={}",
    "metric": "'metrics=[{}]'",
}


def new(kind: str, name: str, package: bool, plugins: Registry) -> int:
    require(kind in KINDS, f"'{kind}' is no kind of plugin. {choices(kind, KINDS)}")
    require(
        name.isidentifier()
        and name.isascii()
        and name[0].isalpha()
        and not keyword.iskeyword(name),
        f"'{name}' cannot name a plugin. Use letters, digits and _, starting with a letter.",
    )
    taken = plugins.classes[kind].get(name)
    require(
        taken is None or taken.__module__.startswith(f"{BUILT_IN}."),
        f"There is a {kind} '{name}'. Choose another name.",
    )
    if taken is not None:
        terminal.aside(f"Warning: where it is loaded, it replaces the built-in {kind} '{name}'.")
    files = {f"{name}.py": f"{kind}.py", f"test_{name}.py": "test.py"}
    if package:
        files = {f"{name}/{path}": template for path, template in files.items()}
        files[f"{name}/pyproject.toml"] = "pyproject.toml"
    for path in files:
        require(
            not Path(path).exists(), f"{path} exists, so nothing was written. Choose another name."
        )
    installed = None if name in sys.stdlib_module_names else find_spec(name)
    require(
        name not in sys.stdlib_module_names and (installed is None or installed.origin is None),
        f"{name}.py would hide the Python module of that name. Choose another name.",
    )
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("stagewise.app"), keep_trailing_newline=True
    )
    title = "".join(part[:1].upper() + part[1:] for part in name.split("_"))
    for path, template in files.items():
        Path(path).parent.mkdir(exist_ok=True)
        with Path(path).open("x", encoding="utf-8") as file:
            file.write(
                templates.get_template(f"{template}.jinja").render(
                    name=name, title=title, kind=kind
                )
            )
        terminal.say(f"Wrote {path}")
    start = f"pip install ./{name} && stagewise" if package else f"stagewise --plugin {name}.py"
    terminal.say(f"\nRun it:  {start} {_CHOICE[kind].format(name)}")
    terminal.say(f"Test it: pytest {list(files)[1]}")
    return 0
