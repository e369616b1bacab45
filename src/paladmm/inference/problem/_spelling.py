"""Priors and noise as text, such as "correlated(0.9) + relative(power=0.5)"."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence

from paladmm.base._errors import InputError, require_choice

Settings = dict[str, tuple[float, ...]]


def terms_of(text: str, what: str, known: Mapping[str, Sequence[str]]) -> dict[str, Settings]:
    """Returns each term's settings. `known` has the terms' names, each with those of its settings.

    Numbers with no name are the first setting's.
    """
    terms = {}
    try:
        for node in _summands(
            ast.parse(re.sub(r"\binf\b", "1e999", text.strip()), mode="eval").body
        ):
            call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
            require_choice(what, name := ast.unparse(call.func), list(known))
            given = {str(keyword.arg): keyword.value for keyword in call.keywords}
            if call.args:
                given[next(iter(known[name]), "any number")] = ast.Tuple(call.args)
            if unknown := sorted(given.keys() - known[name]):
                takes = ", ".join(known[name]) or "no settings"
                raise InputError(f"in {what}, {name} takes {takes}; got {', '.join(unknown)}")
            terms[name] = {key: _numbers(value) for key, value in given.items()}
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError):
        raise InputError(f"{what} must be one of {', '.join(known)}; got {text!r}") from None
    return terms


def _summands(node: ast.expr) -> Iterator[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        yield from (*_summands(node.left), *_summands(node.right))
    else:
        yield node


def _numbers(node: ast.expr) -> tuple[float, ...]:
    value = ast.literal_eval(node)
    if not (values := value if isinstance(value, tuple | list) else [value]):
        raise ValueError
    return tuple(map(float, values))


def rounded(value: float) -> float:
    """Returns a setting with the digits that its text has, so that the text stands for it."""
    return float(f"{value:.3g}")


def listing(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
