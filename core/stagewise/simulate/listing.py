"""Which assets can be traded when. Each time's answer uses only the prices up to that time."""

from dataclasses import dataclass

import numpy as np

from stagewise.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Listing:
    """Arrays `(times, assets)`."""

    listed: Array
    """The asset is a member, has enough history, and has not been missing for too long."""
    tradable: Array
    """It is listed, and has a price."""
    closing: Array
    """It has been missing for too long, and whatever is held of it is closed out."""
    age: Array
    """Rows of returns since its first price."""
    leaving: Array
    """It is no member and has a price, so whatever is held of it is sold."""

    @classmethod
    def of(cls, priced: Array, shut: Array, members: Array, max_gap: int, needed: int) -> "Listing":
        """An asset is listed once it has `needed` rows of returns."""
        closing, age = np.zeros(priced.shape, dtype=bool), np.zeros(priced.shape, dtype=np.int32)
        missing, since = np.zeros(priced.shape[1], dtype=int), np.full(priced.shape[1], -1)
        begun = np.maximum.accumulate(priced)
        for time, today in enumerate(priced):
            missing = np.where(today, 0, missing + ~shut[time])
            closing[time] = begun[time] & (missing > max_gap)
            since = np.where(closing[time], -1, since + ((since >= 0) | today))
            age[time] = since
        # What has been there from the start is never too young.
        listed = age >= np.minimum(needed, np.arange(len(priced)))[:, None]
        listed &= members
        return cls(listed, listed & priced, closing, age, priced & ~members)
