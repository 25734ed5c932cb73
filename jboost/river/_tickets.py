"""The choices that wait for their costs."""

import dataclasses
import re

from jboost._estimators.records import Record
from jboost._estimators.tables import values
from jboost._estimators.tables.places import Cells

_FORM = re.compile(r"([0-9]{1,20})-[0-9a-f]{8}")


class Tickets(Record):
    """A ticket is a serial number and a digest of the choice.

    A service that is restored from an old file gives out some numbers again. The digest keeps a
    cost that belongs to a lost choice from being credited to a different one.
    """

    open: dict[int, Cells] = dataclasses.field(default_factory=dict)  # the oldest first
    issued: int = 0
    last_expired: int = -1

    def issue(self, cells: Cells, most_open: int) -> str:
        number = self.issued
        self.open[number], self.issued = cells, number + 1
        while len(self.open) > most_open:
            self.last_expired = next(iter(self.open))
            del self.open[self.last_expired]
        return _ticket(number, cells)

    def find(self, ticket: object) -> Cells:
        """The features of an open ticket's choice."""
        number = _number(ticket)
        if number in self.open and ticket == _ticket(number, self.open[number]):
            return self.open[number]
        if number in self.open or not 0 <= number < self.issued:
            raise ValueError(f"ticket {ticket!r} is unknown: it did not come from this service")
        if number <= self.last_expired:
            raise ValueError(
                f"ticket {ticket!r} has expired, unless it was used before: raise "
                "max_open_tickets if costs arrive this late"
            )
        raise ValueError(f"ticket {ticket!r} was already used")

    def close(self, ticket: str) -> None:
        del self.open[_number(ticket)]


def _ticket(number: int, cells: Cells) -> str:
    # Keys are left out, since a saved NumPy key comes back as a plain one and prints differently.
    content = sorted(f"{column[3]} {float(value)}" for column, value in cells.items())
    return f"{number}-{values.digest(str(content)) % 2**32:08x}"


def _number(ticket: object) -> int:
    found = _FORM.fullmatch(ticket) if isinstance(ticket, str) else None
    return int(found[1]) if found else -1
