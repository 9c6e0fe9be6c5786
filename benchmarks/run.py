"""Run the named benchmarks, or all, and print the tables of docs/benchmarks.md."""

import importlib
import sys

from harness import show

if __name__ == "__main__":
    for name in sys.argv[1:] or ["robust", "trees", "affine", "peers", "classics", "commands"]:
        print(f"\n## {name}\n\n| Case | Measured | Target | |\n|---|---|---|---|", flush=True)
        show(importlib.import_module(name).rows())
