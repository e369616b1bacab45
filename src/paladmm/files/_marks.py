"""Points and commas in a table's numbers: which mark decimals, and which part thousands.

Only a number such as 25.842 can be read in two ways. Its own column speaks for it. Another column
may come from another program, or hold labels such as 1,2, so that alone never makes a point part
thousands.
"""

import collections
import logging
import re
from collections.abc import Collection, Iterable

from paladmm.base._errors import InputError

_log = logging.getLogger(__name__)

MARKS = {"point": ".", "comma": ","}
MILLIONS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")
_UNCLEAR = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[-+]?([1-9]\d*)")  # 0 is written so in any format
_NAMES = {mark: name for name, mark in MARKS.items()}
_CHOICE = "may mark decimals or thousands; pass --decimal comma or --decimal point"

Place = tuple[int, int]  # a line and a column


def decimal_mark(number: str) -> str:
    """Returns the decimal mark as one number shows it, or "" if it leaves that open."""
    if MILLIONS.fullmatch(number):
        return "." if "," in number else ","
    last = max(number.rfind(","), number.rfind("."))
    return "" if last < 0 or _UNCLEAR.fullmatch(number) else number[last]


def may_be_unclear(numbers: Iterable[tuple[Place, str]]) -> bool:
    """Whether no number shows a decimal mark, and a column has whole ones beside some with one."""
    dotted, whole = set[int](), set[int]()
    for (_, column), number in numbers:
        if decimal_mark(number):
            return False
        (dotted if "." in number else whole).add(column)
    return bool(dotted & whole)


class Marks:
    """What the numbers of a table show, column by column.

    Args:
        is_a_vector: whether they all count as one column.
    """

    def __init__(self, numbers: Iterable[tuple[Place, str]], is_a_vector: bool) -> None:
        self._shown: dict[int, set[str]] = collections.defaultdict(set)
        self._digits: dict[int, int] = collections.defaultdict(int)  # of the longest whole number
        self._unclear: dict[tuple[int, str], dict[Place, str]] = collections.defaultdict(dict)
        self._millions: dict[Place, str] = {}
        for place, number in numbers:
            column = -1 if is_a_vector else place[1]
            if _UNCLEAR.fullmatch(number):
                self._unclear[column, number[-4]][place] = number
            elif mark := decimal_mark(number):
                self._shown[column].add(mark)
                if MILLIONS.fullmatch(number):
                    self._millions[place] = number
            elif whole := _WHOLE.fullmatch(number):
                self._digits[column] = max(self._digits[column], len(whole[1]))
        self._in_table = set[str]().union(*self._shown.values())

    def agree_on(self, mark: str) -> bool:
        """Whether this is plainly the decimal mark, so that more numbers with it tell no more."""
        with_other = (column for column, own in self._unclear if own != mark)
        return self._in_table == {mark} and all(self._shown[column] for column in with_other)

    def in_thousands(
        self, delimiter: str, decimal: str | None, skipped: Collection[int]
    ) -> dict[Place, float]:
        """Returns the values of those numbers whose mark parts thousands."""
        votes = set[str]().union(*(own for k, own in self._shown.items() if k not in skipped))
        found, doubts = dict(self._millions), []
        parts_thousands: bool | None
        for (column, mark), numbers in self._unclear.items():
            (line, _), number = next(iter(numbers.items()))
            subject = f"row {line}: the {_NAMES[mark]} in {number}"
            if decimal:
                parts_thousands = mark != MARKS[decimal]
                shown = self._shown[column] or (votes if parts_thousands else set())
                if shown and MARKS[decimal] not in shown and column not in skipped:
                    raise InputError(
                        f"{subject} is unclear, as other numbers have a decimal "
                        f"{_NAMES[min(shown)]}, against --decimal {decimal}; leave that flag "
                        f"out, or save the table with one decimal mark"
                    )
            elif (parts_thousands := self._verdict(column, mark, delimiter, votes)) is None:
                if column not in skipped:
                    raise InputError(f"{subject} {_CHOICE}")
            elif not parts_thousands and column not in skipped:
                is_shown = self._shown[column] or self._is_decimal(column, mark, votes)
                if not is_shown and (delimiter == ";" or votes):  # as where points part thousands
                    doubts.append(f"row {line}: {number}")
            if parts_thousands:
                found |= numbers
        if doubts:
            _log.warning(
                f"paladmm: warning: {doubts[0]} is read with a decimal point, though that {_CHOICE}"
            )
        return {place: float(re.sub("[.,]", "", number)) for place, number in found.items()}

    def _verdict(self, column: int, mark: str, delimiter: str, votes: set[str]) -> bool | None:
        """Returns whether the mark parts thousands in this column, or None if it may do either."""
        if own := self._shown[column]:
            return mark not in own
        if self._is_decimal(column, mark, votes):
            return False
        # From here on, any votes are for the other mark.
        has_small_whole = self._digits[column] > 0  # as 611 beside 1.335
        if mark == ",":
            return True if votes and (has_small_whole or delimiter == ",") else None
        if votes and delimiter == ";":
            return True if has_small_whole else None
        return None if has_small_whole and delimiter != "," else False

    def _is_decimal(self, column: int, mark: str, votes: set[str]) -> bool:
        """Whether the table has it as a decimal mark, or the column has a number such as 2500."""
        return mark in (votes or self._in_table) or self._digits[column] > 3
