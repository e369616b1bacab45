"""Points and commas in a table's numbers: which mark decimals, and which part thousands."""

import logging
import re
from collections.abc import Iterable, Mapping

from paladmm.base._errors import InputError

_log = logging.getLogger(__name__)

_UNCLEAR = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
MILLIONS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")
_WHOLE = re.compile(r"[-+]?(\d+)")
_CHOICE = "may mark decimals or thousands; pass --decimal comma or --decimal point"

Place = tuple[int, int]  # a line and a column


def decimal_mark(number: str) -> str:
    """Returns the table's decimal mark as one number shows it, or "" if it leaves that open."""
    if MILLIONS.fullmatch(number):
        return "." if "," in number else ","
    last = max(number.rfind(","), number.rfind("."))
    return "" if last < 0 or _UNCLEAR.fullmatch(number) else number[last]


def may_be_unclear(numbers: Iterable[tuple[Place, str]]) -> bool:
    """Whether no number shows a decimal mark, and a column has whole ones beside some with one."""
    dotted, whole = set(), set()
    for (_, column), number in numbers:
        if decimal_mark(number):
            return False
        if "." in number:
            dotted.add(column)
        elif _WHOLE.fullmatch(number):
            whole.add(column)
    return bool(dotted & whole)


def unclear_point(numbers: Iterable[tuple[Place, str]]) -> str:
    """Says so if a column is written as whole numbers are where a point parts their thousands.

    No number of the table then shows a decimal mark, and the column has some such as 3.001 beside
    some such as 661, but none such as 2500.
    """
    dotted: dict[int, str] = {}
    longest: dict[int, int] = {}
    for (line, column), number in numbers:
        if decimal_mark(number):
            return ""
        if _UNCLEAR.fullmatch(number) and "." in number:
            dotted.setdefault(column, f"row {line}: the point in {number} {_CHOICE}")
        elif whole := _WHOLE.fullmatch(number):
            longest[column] = max(longest.get(column, 0), len(whole[1]))
    return next((text for column, text in dotted.items() if 0 < longest.get(column, 0) <= 3), "")


def may_have_thousands(cells: list[str], delimiter: str, decimal: str | None) -> bool:
    """Whether `in_thousands` has anything to decide. It is quick, as a row may be very long."""
    text = "\n".join(cells)
    has_other_kinds = (
        decimal == "comma" or delimiter == ";" or "," in text or re.search(r"\.\d{3}\.", text)
    )
    return bool(has_other_kinds and re.search(r"[.,]\d{3}(?!\d)", text))


def in_thousands(
    numbers: Mapping[Place, str], delimiter: str, decimal: str | None, has_point: bool
) -> dict[Place, float]:
    """Returns the values of those numbers whose mark parts thousands.

    One such as 25.842 goes by the other numbers of its column, or else by those of the table, or
    else by `decimal`. `has_point` says that the table shows a decimal point, if not among these.
    """
    shown: dict[int, set[str]] = {}
    for (_, column), number in numbers.items():
        if mark := decimal_mark(number):
            shown.setdefault(column, set()).add(mark)
    in_table = set("." if has_point else "").union(*shown.values())
    commas = {place: number for place, number in numbers.items() if "," in number}
    unclear = {place: number for place, number in numbers.items() if _UNCLEAR.fullmatch(number)}
    are_commas_unclear = commas and commas.keys() <= unclear.keys()
    if decimal and (are_commas_unclear or not in_table):
        in_table.add("," if decimal == "comma" else ".")
    elif are_commas_unclear:
        (line, _), number = next(iter(commas.items()))
        raise InputError(f"row {line}: the comma in {number} {_CHOICE}")
    if not in_table:
        if unclear and delimiter == ";":  # which is usual where the point parts thousands
            (line, _), number = next(iter(unclear.items()))
            _log.warning(
                f"paladmm: warning: row {line}: {number} is read with a decimal point, "
                f"though that {_CHOICE}"
            )
        return {}
    return {
        place: float(re.sub("[.,]", "", number))
        for place, number in numbers.items()
        if MILLIONS.fullmatch(number)
        or (place in unclear and number[-4] not in shown.get(place[1], in_table))
    }
