"""What the command prints. Results go to standard output; progress and warnings to error."""

import io
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from rich.console import Console
from rich.progress import Progress as Bar

from stagewise.results import summary
from stagewise.results.run import Comparison, Run
from stagewise.simulate.parallel import Progress

_LONGEST_SILENCE = 30


def say(text: str = "") -> None:
    print(text, flush=True)


def aside(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def forgive_encoding() -> None:
    """A character that the output cannot take is printed as its code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def time_left(seconds: float, done: int, total: int) -> str:
    """The end of a line of progress."""
    left = seconds * (total - done) / done
    if left < 1:
        return ""
    amount, unit = (
        (left, "s") if left < 90 else (left / 60, "min") if left < 5400 else (left / 3600, "h")
    )
    return f", about {amount:.{int(unit == 'h')}f} {unit} left"


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on a terminal; in a log, a line for each quarter, and every half minute."""
    console, started = Console(stderr=True), time.monotonic()
    quarters, said = 0, started

    def log(done: int, total: int) -> None:
        nonlocal quarters, said
        now = time.monotonic()
        if 4 * done // total > quarters or (done and now - said > _LONGEST_SILENCE):
            quarters, said = 4 * done // total, now
            aside(
                f"{done / total:.0%} of {total:,} decisions{time_left(now - started, done, total)}"
            )

    if not console.is_terminal:
        yield log
        return
    with Bar(console=console, transient=True) as bar:
        task = bar.add_task("Deciding", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def table_text(table: pd.DataFrame) -> str:
    """Columns are never cut short or wrapped, so the text can be searched and pasted."""
    rows = [[table.index.name or "", *table.columns], *table.itertuples(name=None)]
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            str(cell).rjust(width) if i else str(cell).ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def show(run: Run) -> None:
    say(summary.headline(run))
    for line in run.record["understood"]:
        say(line)
    for title, table in summary.sections(run).items():
        say(f"\n{title}\n{table_text(table) if len(table) else 'none'}")
    say()
    for line in run.warnings:
        aside(f"Warning: {line}")
    if isinstance(run, Comparison):
        say(f"{run.verdict}\n")
