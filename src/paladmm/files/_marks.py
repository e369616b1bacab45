"""Points and commas in a table's numbers: which mark decimals, and which part thousands."""

import logging
import re
from collections.abc import Mapping

from paladmm.base._errors import InputError

_log = logging.getLogger(__name__)

_UNCLEAR = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
MILLIONS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")
_WHOLE = re.compile(r"[-+]?\d{1,3}")
_CHOICE = "may mark decimals or thousands; pass --decimal comma or --decimal point"

Place = tuple[int, int]  # a line and a column


def decimal_mark(number: str) -> str:
    """Returns the table's decimal mark as one number shows it, or "" if it leaves that open."""
    if MILLIONS.fullmatch(number):
        return "." if "," in number else ","
    last = max(number.rfind(","), number.rfind("."))
    return "" if last < 0 or _UNCLEAR.fullmatch(number) else number[last]


def may_have_thousands(cells: list[str], delimiter: str) -> bool:
    """Whether `in_thousands` has anything to decide. It is quick, as a row may be very long."""
    text = "\n".join(cells)
    has_other_kinds = (
        delimiter == ";" or "," in text or re.search(r"\.\d{3}\.|\n-?\d+\n", f"\n{text}\n")
    )
    return bool(has_other_kinds and re.search(r"[.,]\d{3}(?!\d)", text))


def in_thousands(numbers: Mapping[Place, str], delimiter: str) -> dict[Place, float]:
    """Returns the values of those numbers whose mark parts thousands.

    One such as 25.842 goes by the other numbers of its column, or else by those of the table.
    """
    shown: dict[int, set[str]] = {}
    for (_, column), number in numbers.items():
        if mark := decimal_mark(number):
            shown.setdefault(column, set()).add(mark)
    commas = {place: number for place, number in numbers.items() if "," in number}
    unclear = {place: number for place, number in numbers.items() if _UNCLEAR.fullmatch(number)}
    if commas and commas.keys() <= unclear.keys():
        (line, _), number = next(iter(commas.items()))
        raise InputError(f"row {line}: the comma in {number} {_CHOICE}")
    if not (in_table := set().union(*shown.values())):
        # Semicolons, or 950 above 1.200, are usual where the point parts thousands.
        whole = {column for (_, column), number in numbers.items() if _WHOLE.fullmatch(number)}
        for (line, column), number in unclear.items():
            if delimiter == ";" or column in whole:
                _log.warning(
                    f"paladmm: warning: row {line}: {number} is read with a decimal point, "
                    f"though that {_CHOICE}"
                )
                break
        return {}
    return {
        place: float(re.sub("[.,]", "", number))
        for place, number in numbers.items()
        if MILLIONS.fullmatch(number)
        or (place in unclear and number[-4] not in shown.get(place[1], in_table))
    }
