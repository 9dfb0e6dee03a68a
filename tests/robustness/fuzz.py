"""Feed the grammar and the study loader damaged input. Each must end in a result or a refusal.

python -m tests.robustness.fuzz --each 5000 --seed 0
"""

import argparse
import copy
import signal
import sys
import tempfile
import tomllib
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random

from boundcalc import InputError, NoAnswerError, Study

CPU_SECONDS = 60
CANARY = "canary_7f3"
FRAME = "id,h,psu,x,units\n" + "".join(
    f"{k:03},{'AB'[k % 2]},{k % 4},{1 + k * k % 7}.5,{k + 5}\n" for k in range(12)
)
STUDIES = (
    """title = "Slope"
size = 10000
[parameters]
a = 0.5
b = 1
rho = [0.2, 0.3]
[phase1]
H = "Categorical([0.4, 0.6])"
X = "Normal(H/2, 1)"
[phase2]
Y = { mean = "a + b*X", variance = "exp(X/2)", family = "normal" }
[model]
assume = ["mean(Y)"]
unknown = ["a", "b"]
[target]
slope = "b"
[design]
kind = "stratified"
strata = "H"
pi = "rho[H]"
""",
    """[parameters]
a = 2
rho = { A = 0.1, B = 0.2 }
[frame]
file = "frame.csv"
id = "id"
count = "units"
missing = "median"
[phase2]
Y = "Gamma(shape=a, scale=x)"
[target]
ratio = "E[Y]/E[x]"
[design]
kind = "two_stage"
strata = ["h"]
psu = "psu"
take = 5
pi = "rho[h]/2"
""",
    """size = 500
[parameters]
a = 3
[phase1]
X = "Uniform(1, a)"
[phase2]
Y = "Bernoulli(X/4)"
[target]
share = "P[Y == 1 | X > 2]"
[design]
kind = "pps"
measure = "X"
draws = 50
""",
)
_CODE = (
    f"__import__('{CANARY}')",
    f"open('{CANARY}', 'w')",
    f"exec('import {CANARY}')",
    f"(lambda: {CANARY})()",
    f"().__class__.{CANARY}",
    f"{{{CANARY}}}",
)
_LEAVES = ["X", "X", "X", "Y", "H", "a", "0", "1", "2", "0.5", "-1", "PI", "rho[H]", "rho[1]"]
_ODD_LEAVES = ["1e308", "1e-308", "1e6", "'A'", "''", "rho", "b", "[1, 2]", "pi", "1e30"]
_SIGNS = ["+", "+", "-", "*", "*", "/", "^", "<", ">=", "==", "!=", "and", "or"]
_UNARY = ["exp", "log", "sqrt", "abs", "sin", "cos", "tan", "tanh", "expit", "logit", "Phi"]
_FORMS = [
    *[f"({{}} {sign} {{}})" for sign in _SIGNS],
    *[name + "({})" for name in _UNARY],
    *["min({}, {})", "max({}, {})", "where({}, {}, {})", "(not {})", "-{}", "probit({})"],
    *["E[{}]", "E[{} | {}]", "P[{}]", "Var[{}]", "Corr[{}, {}]", "Quantile[{}, 0.3]", "rho[{}]"],
]
_LAWS = [
    *[name + "({})" for name in ["Exponential", "StudentT", "Bernoulli", "Poisson", "ChiSquared"]],
    *[name + "({}, {})" for name in ["Normal", "LogNormal", "Uniform", "Gamma", "Beta", "Pareto"]],
    *[name + "({}, {})" for name in ["Weibull", "Laplace", "Binomial", "NegativeBinomial"]],
    *["Categorical([{}, {}])", "Categorical([0.5, 0.5], [{}, {}])", "Normal({}, variance={})"],
]
_SCRAPS = [
    *"()[]{}|,.=<>^*/+-'\"`#\\\n\r\t\0 019eE_%$;:−×²√“”‘’σ\u00a0\ufeff\u202e",
    *["**", "==", "E[", "Normal(", "and", "not", "inf", "nan", "9" * 400, "(" * 80, "'''", *_CODE],
]
_VALUES = [
    *[None, True, 0, -1, 1, 2, 0.5, 1e-320, 1e300, 10**400, 2**63, float("nan"), float("inf")],
    *["", " ", "0", "X", "Y", "h", "x", "a", "id", "1e400", "\0", "\ud800", b"1", 1j, *_CODE],
    *["poisson", "srswor", "rejective", "cluster", "two_stage", "pps", "gamma", "drop", "law(Y)"],
    *[[], {}, [[]], [None], [0, 1], [3, 30], ["X", "X"], {"A": 1, "B": 2}, {"1": 5, "2": 5}],
    *[{"mean": "X", "sd": 1}, {"mean": {}}, ["E[Y | X] = g(X)"], ["E[Y - a] = 0", "variance(Y)"]],
]
_KEYS = [
    *["n", "fraction", "pi", "measure", "strata", "psu", "psu_size", "take", "psu_pi", "unit_pi"],
    *["draws", "draw_rate", "kind", "sd", "family", "text", "sheet", "header_row", "last_row"],
    *["separator", "decimal", "encoding", "size", "format", "frame", "model", "rules", "assume"],
    *["unknown", "X", "Y", "a", "é.é"],
]


def expression(rng: Random, depth: int) -> str:
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(_ODD_LEAVES if rng.random() < 0.08 else _LEAVES)
    return rng.choice(_FORMS).format(*[expression(rng, depth - 1) for _ in range(3)])


def damaged(rng: Random, text: str) -> str:
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        start = rng.randrange(len(text) + 1)
        scrap = rng.choice(["", rng.choice(_SCRAPS), text[start : start + rng.randrange(30)]])
        text = text[:at] + scrap + text[at + rng.choice([0, 0, 1, 4]) :]
    return text


def _tables(rng: Random, folder: Path, among: int = len(STUDIES)) -> dict:
    tables = tomllib.loads(STUDIES[rng.randrange(among)])
    if "frame" in tables:
        (folder / "frame.csv").write_text(FRAME)
        tables["frame"]["file"] = str(folder / "frame.csv")
    return tables


def expressions(rng: Random, folder: Path) -> tuple[object, object]:
    """A random expression, whole or damaged, in one of the places that take one."""
    tables, text = _tables(rng, folder, 1), expression(rng, 3)
    law = rng.choice(_LAWS).format(expression(rng, 1), expression(rng, 1))
    table, key, text = rng.choice(
        [
            ("target", "slope", text),
            ("target", "slope", f"E[{text}]"),
            ("phase1", "X", law.replace("X", "a")),
            ("phase1", "Z", text),
            ("phase2", "Y", law.replace("Y", "X")),
            ("design", "pi", rng.choice([text, f"expit({text})"]).replace("Y", "X")),
            ("model", "assume", f"E[{text} | {expression(rng, 1)}] = {expression(rng, 1)}"),
            ("parameters", "a", text),
        ]
    )
    if table in ("phase2", "design") or rng.random() < 0.5:
        tables |= {"model": {}, "target": {"slope": "E[Y]"}}
    tables["design"] = {"kind": "poisson", "pi": "rho[H]"}
    tables[table][key] = damaged(rng, text) if rng.random() < 0.3 else text
    return tables, lambda: Study(**tables)


def values(rng: Random, folder: Path) -> tuple[object, object]:
    """Keys removed, added, or given a value of the wrong kind."""
    tables = _tables(rng, folder)
    for _ in range(rng.randint(1, 2)):
        holder = tables
        while isinstance(inner := holder.get(key := rng.choice([*holder, ""])), dict):
            if rng.random() < 0.1:
                break
            holder = inner
        if holder is not tables and (not key or rng.random() < 0.2):
            key = rng.choice(_KEYS)
        holder[key or "rules"] = copy.deepcopy(rng.choice(_VALUES))
    return tables, lambda: Study(**tables)


def files(rng: Random, folder: Path) -> tuple[object, object]:
    """A study file or its frame, damaged as text and then as bytes."""
    texts = {"study.toml": rng.choice(STUDIES), "frame.csv": FRAME}
    victim = rng.choice(list(texts)) if "[frame]" in texts["study.toml"] else "study.toml"
    for name, text in texts.items():
        data = bytearray(text.encode())
        if name == victim:
            encoding = rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "cp1252"])
            data = bytearray(damaged(rng, text).encode(encoding, "replace"))
            if rng.random() < 0.1:
                data[rng.randrange(len(data))] = rng.randrange(256)
        (folder / name).write_bytes(data)
    return (folder / victim).read_bytes(), lambda: Study.load(folder / "study.toml")


KINDS = {kind.__name__: kind for kind in (expressions, values, files)}
_executed: list[str] = []


def _watch(event: str, args: tuple) -> None:
    """Python reports whatever it compiles or imports."""
    if event in ("compile", "import") and CANARY in str(args[0]) and "def " not in str(args[0]):
        _executed.append(str(args[0]))


sys.addaudithook(_watch)


class HangError(BaseException):
    pass


@contextmanager
def _limited() -> Iterator[None]:
    if not hasattr(signal, "setitimer"):
        yield
        return

    def stop(*_: object) -> None:
        raise HangError

    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def outcome(kind: str, seed: int, number: int, folder: Path) -> tuple[str, str]:
    """`answered`, `bad input`, `no answer`, or `fault` with the input and what happened."""
    shown, load = KINDS[kind](Random(f"{kind} {seed} {number}"), folder)
    _executed.clear()
    try:
        with _limited(), warnings.catch_warnings():
            warnings.simplefilter("error")
            bounds = load().bounds()
            str(bounds), bounds.to_dict()
        found = "answered" if bounds.rel_error < 1 else "fault"
    except InputError:
        found = "bad input"
    except NoAnswerError:
        found = "no answer"
    except (Exception, HangError):
        return "fault", f"{shown!a}\n{traceback.format_exc(-3)}"
    return ("fault", f"{shown!a}\nwas run") if _executed else (found, f"{shown!a}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--each", type=int, default=5000, help="inputs of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options, faults = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as folder:
        for kind in options.kinds:
            counts: Counter = Counter()
            for number in range(options.each):
                found, evidence = outcome(kind, options.seed, number, Path(folder))
                counts[found] += 1
                if found == "fault":
                    print(f"fault: {kind} {number}: {evidence}", flush=True)
            print(kind, dict(counts), flush=True)
            faults += counts["fault"]
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
