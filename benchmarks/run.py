"""Run the named benchmarks, or all, and print the tables of docs/benchmarks.md."""

import importlib
import sys

from harness import show

ALL = ["robust", "trees", "rolling", "affine", "lifetime", "peers", "shorts", "scale", "classics"]
ALL += ["commands"]

if __name__ == "__main__":
    for name in sys.argv[1:] or ALL:
        print(f"\n## {name}\n\n| Case | Measured | Target | |\n|---|---|---|---|", flush=True)
        show(importlib.import_module(name).rows())
