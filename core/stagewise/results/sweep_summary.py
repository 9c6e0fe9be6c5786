"""A sweep's conclusion as short text, for the terminal and the report alike."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stagewise.results.conclusion import Conclusion
from stagewise.results.roles import spelled
from stagewise.results.summary import figure


def paragraphs(record: Mapping[str, Any], most: int) -> Iterator[str]:
    """sweep.json's verdicts with their notes, and its changes of leader: up to `most` of each."""
    verdicts, changes = record["verdicts"], record["leader_changes"]
    first = verdicts[0]["notes"] if len(verdicts) > 1 else []
    common = [note for note in first if all(note in each["notes"] for each in verdicts)]
    for each in verdicts[:most]:
        opening = [f"With {spelled(each['condition'])}:"] * bool(each["condition"])
        notes = (note for note in each["notes"] if note not in common)
        yield " ".join([*opening, each["text"], *notes])
    yield from changes[:most]
    for kind, lines in (("verdicts", verdicts), ("changes of leader", changes)):
        if len(lines) > most:
            yield f"sweep.json has {len(lines) - most:,} more {kind}."
    if common:
        yield " ".join(common)


def ranking(found: Conclusion, most: int) -> pd.DataFrame:
    """Up to about `most` rows of the candidates' table: the best under each condition."""
    table, keys = found.table, found.roles.conditions
    if table.empty:
        return table
    place = np.arange(len(table))
    rank = place - np.maximum.accumulate(place * table["leads"].to_numpy())
    table = table[rank < max(most // len(found.verdicts), 2)][:most]

    def cells(column: str) -> list[str]:
        return [figure(*pair) for pair in zip(table[column], table["metric"], strict=True)]

    metrics = list(table["metric"].unique())
    text = {key: table[key].map(str).tolist() for key in (*keys, "candidate")}
    if len(metrics) > 1:
        text["metric"] = table["metric"].tolist()
    text[metrics[0] if len(metrics) == 1 else "value"] = cells("value")
    text["interval"] = [
        a and f"{a} to {b}" for a, b in zip(cells("low"), cells("high"), strict=True)
    ]
    states = [table["leads"], ~table["in_best_set"], table["p_adjusted"].isna()]
    text["best set"] = np.select(states, ["leads", "", "untested"], "yes")
    text |= {x: cells(x) for x in ("on_holdout", "ceiling", "below_ceiling") if x in table}
    shown = pd.DataFrame({name: column for name, column in text.items() if any(column)})
    return shown.set_index(shown.columns[0])


def left_off(found: Conclusion, shown: pd.DataFrame) -> str:
    more = len(found.table) - len(shown)
    return f"candidates.csv has {more:,} more rows." * (more > 0)
