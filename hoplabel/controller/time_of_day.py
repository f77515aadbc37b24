"""The time of day as boards take it: UTC, with the site's offset before and after its next change."""

from bisect import bisect_left
from datetime import datetime, tzinfo

from codec.mgmt import TIME_OF_DAY

_QUARTER_SECONDS = 900
_QUARTERS_A_DAY = 96
_DAYS_AHEAD = 330  # a board takes a change that is more than 341 days away for one that is past
_NO_OFFSET = 128


def time_of_day(seconds: float, zone: tzinfo) -> bytes:
    def offset(quarter: int) -> int:
        delta = datetime.fromtimestamp(quarter * _QUARTER_SECONDS, zone).utcoffset()
        return _NO_OFFSET + round(delta.total_seconds() / _QUARTER_SECONDS if delta else 0)

    now = int(seconds // _QUARTER_SECONDS)
    current, days = offset(now), range(now, now + _DAYS_AHEAD * _QUARTERS_A_DAY, _QUARTERS_A_DAY)
    end = next((day for day in days if offset(day) != current), days[-1])
    change = now + bisect_left(range(now, end), True, key=lambda quarter: offset(quarter) != current)
    fields = {"offset": current, "next_offset": offset(change), "change": change & 0xFFFF}
    return bytes(TIME_OF_DAY.build({"milliseconds": round(1000 * seconds), "zone": fields}))
