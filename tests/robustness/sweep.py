"""Hold the bounds of generated studies against answers that are known independently.

python -m tests.robustness.sweep --each 50 --seed 0
"""

import argparse
from collections import Counter
from random import Random

from mpmath import mp

from boundcalc import NoAnswerError, Study

from . import known_joint, known_studies
from .known_studies import Known

KINDS = {kind.__name__: kind for kind in (*known_studies.KINDS, *known_joint.KINDS)}
SOUND = ("right", "infinite, refused")
VERDICTS = (*SOUND, "finite, refused", "wrong")


def generated(kind: str, seed: int, number: int) -> Known:
    with mp.workdps(40):
        return KINDS[kind](Random(f"{kind} {seed} {number}"))


def judged(known: Known) -> tuple[str, str]:
    """The verdict, and the evidence for it. Calling a finite bound infinite is wrong."""
    full, design = float(known.sigma_F), float(known.sigma_sp)
    try:
        bounds = Study(**known.tables).bounds()
    except NoAnswerError as refusal:
        if design == mp.inf:
            return "infinite, refused", str(refusal)
        return "wrong" if "is infinite:" in str(refusal) else "finite, refused", str(refusal)
    if design == mp.inf:
        return "wrong", f"{bounds.sigma_sp[0, 0]} for an infinite bound"
    pairs = (bounds.sigma_F, full), (bounds.sigma_sp, design), (bounds.sigma_fp, design - full)
    error = max(abs(found[0, 0] - true) for found, true in pairs) / design
    verdict = "right" if error <= bounds.rel_error else "wrong"
    return verdict, f"error {error:.1e}, stated {bounds.rel_error:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--each", type=int, default=50, help="studies of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    counts: dict[str, Counter] = {kind: Counter() for kind in options.kinds}
    for kind in options.kinds:
        for number in range(options.each):
            known = generated(kind, options.seed, number)
            verdict, evidence = judged(known)
            counts[kind][verdict] += 1
            if verdict not in SOUND:
                print(f"{verdict}: {kind} {number}: {evidence}\n    {known.tables}", flush=True)
    counts["all"] = sum(counts.values(), Counter())
    print("| kind |", " | ".join(VERDICTS), "|\n|---|---|---|---|---|")
    for kind, row in counts.items():
        print(f"| {kind.replace('_', ' ')} |", " | ".join(str(row[v]) for v in VERDICTS), "|")
    return int(counts["all"]["wrong"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
