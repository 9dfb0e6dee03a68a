"""Other forms of the expressions that lose every digit near 0, where a π matters most."""

from functools import lru_cache

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import Call, Node, Product, Sum, call, combine

_COMPLEMENTS = {
    "exp": lambda x: -call("expm1", x),
    "expit": lambda x: call("expit", -x),
    "Phi": lambda x: call("Phi", -x),
    "tanh": lambda x: 2 * call("expit", -2 * x),
    "cos": lambda x: 2 * call("sin", x / 2) ** 2,
}


@lru_cache(MEMO)
def stable_form(node: Sum | Call) -> Node | None:
    """The same function without its cancellation. Only 1 − (…)^p may be NaN where `node` is not."""
    first = node.args[0] if node.args else None
    if isinstance(node, Call):
        if first is not None and (form := _of_a_probability(node.name, first)) is not None:
            return form
        near_one = node.name == "log" and isinstance(first, Sum) and first.constant == 1
        return call("log_beside_1", *node.args, node.args[0] - 1) if near_one else None
    if len(node.args) > 1 or node.constant != -node.data[1][0]:
        return None
    if isinstance(first, Call) and first.name in _COMPLEMENTS:
        return node.constant * _COMPLEMENTS[first.name](first.args[0])
    if isinstance(first, Call) and first.name == "pow":
        logarithm = first.args[1] * call("log", first.args[0])
    elif isinstance(first, Product) and all(_one_plus(base) for base in first.args):
        logarithm = combine((call("log", base), power) for base, power in first.factors)
    else:
        return None
    return -node.constant * call("expm1", logarithm)


def _of_a_probability(function: str, p: Node) -> Node | None:
    """log, logit or probit of expit(x) or Phi(x), or of 1 less it, which round to 0 or 1."""
    sign = 1
    if isinstance(p, Sum) and len(p.args) == 1 and p.constant == 1 == -p.data[1][0]:
        sign, p = -1, p.args[0]
    if not isinstance(p, Call) or p.name not in ("expit", "Phi"):
        return None
    x, logarithm = sign * p.args[0], f"log_{p.name}"
    if (function, p.name) in (("logit", "expit"), ("probit", "Phi")):
        return x
    if function == "logit":
        return call(logarithm, x) - call(logarithm, -x)
    return call(logarithm, x) if function == "log" else None


def _one_plus(node: Node) -> bool:
    return isinstance(node, Sum) and node.constant == 1
