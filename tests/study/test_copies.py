"""Studies and results pickle and deep-copy, for multiprocessing and caches."""

import copy
import pickle

import pandas as pd
import pytest

from boundcalc import Study

FRAME = pd.DataFrame({"h": list("ab") * 30, "ea": list(range(12)) * 5, "x": range(1, 61)})
ON_A_FRAME = {
    "frame": FRAME,
    "phase2": {"Y": {"mean": "x", "variance": "x", "family": "normal"}},
    "target": {"mu": "E[Y]", "part": {"of": "Total[Y]", "by": "h"}},
    "design": {"kind": "stratified", "strata": "h", "fraction": 0.5},
    "plan": {"cv": 0.05},
}
DECLARED = {
    "size": 1000,
    "parameters": {"b": 2},
    "phase1": {"X": "Uniform(1, 2)"},
    "phase2": {"Y": "Normal(b*X, X)"},
    "target": {"mu": "E[Y]"},
    "design": {"kind": "poisson", "pi": 0.2},
    "claims": {"mine": {"sigma_F": "b^2/12 + 7/3"}},
}
CLUSTERED = ON_A_FRAME | {
    "phase2": {"Y": {"law": "Normal(x, 2)", "icc": 0.1}},
    "design": {"kind": "two_stage", "strata": "h", "psu": "ea", "take": 3, "psus": 6},
}
FITTED = ON_A_FRAME | {"phase2": {"Y": {"fit": "x ~ ea"}}}


def estimated(study):
    sample = study.draw(seed=1).to_frame()
    return study.estimate(sample.assign(Y=sample.ea**2), seed=1)


VERBS = {
    "bounds": (ON_A_FRAME, Study.bounds),
    "optimum by unit": (DECLARED, Study.optimize),
    "optimum by stratum": (ON_A_FRAME, Study.optimize),
    "plan": (ON_A_FRAME, Study.plan),
    "plan in PSUs": (CLUSTERED, Study.plan),
    "sweep": (DECLARED, lambda study: study.sweep({"b": [1, 2]})),
    "simulate": (DECLARED, lambda study: study.simulate(reps=20, seed=1)),
    "draw": (CLUSTERED, lambda study: study.draw(seed=1)),
    "estimate": (ON_A_FRAME | {"frame": {"file": FRAME, "id": "x"}}, estimated),
    "exact": (DECLARED, Study.exact),
    "derive": (DECLARED, Study.derive),
    "check": (DECLARED, Study.check),
    "fit": (FITTED, Study.fit),
    "run": (DECLARED, lambda study: study.run(reps=0)),
}


@pytest.mark.parametrize("name", VERBS)
def test_a_copy_says_the_same(name):
    tables, verb = VERBS[name]
    study = Study(**tables)
    result = verb(study)
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result)]
    text = str(result)
    copies += [pickle.loads(pickle.dumps(result)), verb(pickle.loads(pickle.dumps(study)))]
    assert [str(copied) for copied in copies] == [text] * 4
    assert str(copy.deepcopy(study)) == str(study)
