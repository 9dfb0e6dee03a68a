"""Each limit in docs/accuracy.md is passed, in a process with 2 GB of address space."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap needs RLIMIT_AS")

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from boundcalc import InputError, NoAnswerError, Study
for tables in json.load(sys.stdin):
    try:
        print(json.dumps(str(Study(**tables).bounds().sigma_sp)))
    except (InputError, NoAnswerError) as refusal:
        print(json.dumps(str(refusal)))
"""
USUAL = {
    "phase1": {"X": "Normal(0, 1)"},
    "phase2": {"Y": {"mean": "0", "variance": "1"}},
    "target": {"mu": "E[Y]"},
    "design": {"kind": "poisson", "pi": "0.5"},
}
FLAGS = {f"X{k}": "Bernoulli(0.3)" for k in range(40)}
CHAIN = {"X0": "Normal(0, 1)"} | {f"X{k + 1}": f"sin(cos(1 + X{k}))" for k in range(150)}


def target(text):
    return {"target": {"mu": text}}


PAST = [
    (target("E[Y]" + " + 0" * 5000), "limit of 20,000"),
    (target("(" * 51 + "E[Y]" + ")" * 51), "limit of 50 levels"),
    (target("E[Y] * 9^9^9^9"), "limit is 1,000,000"),
    (target("E[Y] * 1e309"), "limit is 1e±308"),
    ({"phase1": CHAIN}, "limit of 400"),
    ({"phase1": {f"X{k}": "Normal(0, 1)" for k in range(200)}}, "limit of 200 variables"),
    ({"target": {f"t{k}": "E[Y]" for k in range(50_001)}}, "limit of 50,000"),
    ({"phase1": {"X": "Binomial(1e15, 0.5)"}, **target("E[Y * X^0.25]")}, "more grid points"),
    (target("E[Y * (sin(1e5 * X) > 0)]"), "more grid points|do not converge"),
    (
        {
            "phase1": FLAGS,
            "size": 99,
            "design": {"kind": "stratified", "strata": [*FLAGS], "n": {}},
        },
        "more grid points",
    ),
]


def test_a_study_past_a_limit_is_refused_within_the_cap():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input=json.dumps([USUAL | tables for tables, _ in PAST]),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.stderr == ""
    for line, (_, causes) in zip(done.stdout.splitlines(), PAST, strict=True):
        assert any(cause in json.loads(line) for cause in causes.split("|")), line
