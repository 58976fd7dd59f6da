"""Report on work that goes through many files or rows."""

import logging
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rpo.core.deadline import Deadline

Item = TypeVar("Item")
# Half of the ten seconds for which rpo may be silent, which leaves the rest for one item.
REPORT_SECONDS = 5.0


def with_progress(items: Sequence[Item], doing: str) -> Iterator[Item]:
    """The items, with a line such as "merging: 1200 of 10000" now and then."""
    next_report = Deadline.after(REPORT_SECONDS)
    for done, item in enumerate(items):
        if next_report.passed():
            logging.getLogger("rpo").info("%s: %d of %d", doing, done, len(items))
            next_report = Deadline.after(REPORT_SECONDS)
        yield item
