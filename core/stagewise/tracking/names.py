"""Names and texts that MLflow accepts, and that can be told apart in its narrow columns."""

import hashlib
import re
from collections.abc import Collection

from stagewise.results.sweep import Job


def safe(*parts: object) -> str:
    """A name that MLflow accepts. A part that had to change gets a hash, and so stays distinct."""
    done = []
    for part in map(str, parts):
        clean = re.sub(r"[^\w .-]|^[. ]|[. ]$", "_", part)[: 240 // len(parts) - 8]
        done.append(
            part if clean == part else f"{clean}_{hashlib.sha256(part.encode()).hexdigest()[:6]}"
        )
    return "/".join(done)


def cut(text: str, limit: int, source: str) -> str:
    """The remark comes first, since a column shows only the start."""
    if len(text) <= limit:
        return text
    return f"[cut from {len(text):,} characters; see {source}] {text}"[: limit - 3] + "..."


def short_keys(keys: Collection[str]) -> dict[str, str]:
    """`strategies.LABEL.FIELD` as `FIELD`, or as `LABEL.FIELD` if that would be ambiguous."""

    def forms(key: str) -> list[str]:
        parts = key.split(".", 2)
        if parts[0] != "strategies" or len(parts) < 3:
            return [key]
        return [parts[2], f"{parts[1]}.{parts[2]}", key]

    taken = [form for key in keys for form in forms(key)]
    return {key: next((f for f in forms(key) if taken.count(f) == 1), key) for key in keys}


def job_name(job: Job) -> str:
    """The number makes it differ at once, however long the keys and however near the values."""
    short = short_keys(job.values)
    settings = (f"{short[key]}={_brief(value)}" for key, value in job.values.items())
    return " ".join([f"#{job.number}", *settings])


def _brief(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) and len(str(value)) > 8 else str(value)
