"""One date, as a number."""

import datetime
from typing import Any

import numpy as np


def epoch_seconds(value: Any) -> Any:
    """Dates as seconds since 1970 in UTC, which a date with no zone is taken to be; all else as it is."""
    if isinstance(value, np.datetime64):
        return (value - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            value = datetime.datetime.fromisoformat(value)
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(value, datetime.date):
        return epoch_seconds(datetime.datetime.combine(value, datetime.time()))
    return value
