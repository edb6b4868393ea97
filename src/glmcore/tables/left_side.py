"""The left side of a formula: one response, or the vectors that ``cbind`` or ``Surv`` names."""

import ast
from typing import Any

from .quoting import expression
from .reader import Named, Reader, written


def read_left_side(reader: Reader, response: Any, named: Named) -> None:
    """Add ``y`` to the ``named`` vectors, with any counts, trials or times."""
    text, tree = response.expr, reader.tree(response)
    match tree:
        case ast.Call(ast.Name(name), [inner], []) if _makes_labels(name, reader):
            tree = inner
        case ast.Call(ast.Name("cbind"), [successes, failures], []):
            s, f = (f"({ast.unparse(side)})" for side in (successes, failures))
            tree = expression(f"{s} / where({s} + {f} == 0, 1, {s} + {f})")
            named["trials"] = text, expression(f"{s} + {f}")
        case ast.Call(ast.Name("cbind"), [first, _, _, *_] as counts, []):
            tree = first
            named |= {f"count of {written(count)}": (text, count) for count in counts}
            named["trials"] = text, expression(" + ".join(f"({ast.unparse(c)})" for c in counts))
        case ast.Call(ast.Name("Surv"), arguments, keywords):
            parts = _survival_parts(text, arguments, keywords)
            named |= {name: (written(part), part) for name, part in parts.items()}
            tree = parts["event"]
    named["y"] = text, tree


def _makes_labels(function: str, reader: Reader) -> bool:
    """A response needs no such call: the family says whether it holds labels."""
    return function == "C" or (function in ("factor", "as_factor") and reader.is_ours(function))


def _survival_parts(text: str, arguments: list[Any], keywords: list[Any]) -> dict[str, ast.expr]:
    """The arguments of ``Surv``, which may have R's names or those of `Survival`."""
    given = {keyword.arg: keyword.value for keyword in keywords}
    count = len(arguments) + len(keywords)
    names = ("time", "event") if count == 2 else ("start", "time", "event")
    if count == 3 and given.keys() & {"time2", "stop"}:
        in_r = {"time": "start", "time2": "time", "stop": "time"}
        given = {in_r.get(name, name): value for name, value in given.items()}
    given |= dict(zip([name for name in names if name not in given], arguments))
    if count not in (2, 3) or given.keys() != set(names):
        raise ValueError(
            f"the response is {text}, but must be Surv(time, event) or Surv(start, stop, event); "
            "only right censoring can be fitted"
        )
    return given
