"""Which assets can be traded when. Each time's answer uses only the prices up to that time."""

from dataclasses import dataclass

import numpy as np

from stagewise.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Listing:
    """Arrays `(times, assets)`."""

    tradable: Array
    closing: Array
    """The asset has just been missing for too long, and is closed out."""
    age: Array
    """Rows of returns since it was listed."""

    @classmethod
    def of(cls, priced: Array, max_gap: int, needed: int) -> "Listing":
        """An asset is tradable while priced, once it has `needed` rows of returns."""
        closing, age = np.zeros(priced.shape, dtype=bool), np.zeros(priced.shape, dtype=np.int32)
        missing, since = np.zeros(priced.shape[1], dtype=int), np.full(priced.shape[1], -1)
        for time, today in enumerate(priced):
            missing = np.where(today, 0, missing + 1)
            closing[time] = (since >= 0) & (missing > max_gap)
            since = np.where(closing[time], -1, since + ((since >= 0) | today))
            age[time] = since
        # What has been there from the start is never too young.
        enough = np.minimum(needed, np.arange(len(priced)))[:, None]
        return cls(priced & (age >= enough), closing, age)
