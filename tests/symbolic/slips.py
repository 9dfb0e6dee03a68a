"""Plant slips in the gallery's formulas. Run as a script, it tries every slip and counts them."""

import random
import re
import tomllib
from collections import Counter
from pathlib import Path

from boundcalc import Study
from boundcalc._language.syntax import parse

GALLERY = sorted((Path(__file__).parents[2] / "examples" / "gallery").glob("*.toml"))
RIGHT = ("efficient", "equal")
OTHER_ARM = [
    (r"\b(\w+)\(1(?=[,)])", r"\1(0"),
    (r"\b(\w+)\(0(?=[,)])", r"\1(1"),
    (r"\b([mvur])1\b", r"\g<1>0"),
    (r"\b([mvur])0\b", r"\g<1>1"),
    (r"== 1\b", "== 0"),
    (r"== 0\b", "== 1"),
    (r"\(1 - (\w+(?:\([\w, ]+\))?)\)", r"\1"),
    (r"(?<=Y )<=? ", "> "),
    (r"(?<=Y )>=? ", "< "),
]


def subtrees(tree):
    yield tree
    for part in tree.parts:
        yield from subtrees(part)


def rewritten(text, tree, pairs):
    """`text`, with the sum or product `tree` made of these signs and parts instead."""
    first = "0" if tree.kind == "sum" else "1"
    parts = "".join(f" {sign} ({text[part.start : part.end]})" for sign, part in pairs)
    return f"{text[: tree.start]}({first}{parts}){text[tree.end :]}"


def every_slip(text):
    """Each formula that is one slip away from `text`, by the kind of slip."""
    slips = {"drop a term": [], "flip a sign": [], "swap arms": [], "lose a weight": []}
    for tree in subtrees(parse(text, "a claim").tree):
        if tree.kind not in ("sum", "product"):
            continue
        pairs = list(zip(tree.value, tree.parts, strict=True))
        for k, (sign, part) in enumerate(pairs):
            rest = pairs[:k] + pairs[k + 1 :]
            if tree.kind == "product" and part.value == 1:
                continue  # losing a factor of 1 is no slip
            if tree.kind == "product":
                slips["lose a weight"].append(rewritten(text, tree, rest))
            else:
                flipped = ("-" if sign == "+" else "+", part)
                slips["drop a term"] += [rewritten(text, tree, rest)] * bool(rest)
                slips["flip a sign"].append(rewritten(text, tree, [*rest, flipped]))
    for pattern, other in OTHER_ARM:
        for match in re.finditer(pattern, text):
            swapped = text[: match.start()] + match.expand(other) + text[match.end() :]
            slips["swap arms"].append(swapped)
    return slips


def planted(path, each=None):
    """The study's own claims, and claims with slips: all, or `each` of every kind in each claim."""
    right = tomllib.loads(path.read_text(encoding="utf-8"))["claims"]
    rng, wrong = random.Random(path.stem), {}
    for name, claim in right.items():
        ((key, text),) = claim.items()
        for kind, slips in every_slip(text).items():
            chosen = slips if each is None else rng.sample(slips, min(each, len(slips)))
            wrong |= {f"{kind}: {name} {k}": {key: slip} for k, slip in enumerate(chosen)}
    return right, wrong


def verdicts(path, claims):
    return Study.load(path).replace(claims=claims).check(time_limit=0)


if __name__ == "__main__":
    import sys
    import time

    counts = Counter()
    for path in [path for path in GALLERY if path.stem in sys.argv[1:] or not sys.argv[1:]]:
        start = time.process_time()
        right, wrong = planted(path)
        check = verdicts(path, right | wrong)
        for name, claim in (right | wrong).items():
            counts[name.partition(":")[0], check[name].verdict] += 1
            if (check[name].verdict in RIGHT) != (name in right):
                print(f"  {check[name].verdict}: {claim}")
        print(f"{path.stem}: {len(wrong)} slips, {time.process_time() - start:.1f} s", flush=True)
    for (kind, verdict), count in sorted(counts.items()):
        print(f"{kind}: {count} {verdict}")
