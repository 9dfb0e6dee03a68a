import pytest
from robustness.sweep import KINDS, SOUND, generated, judged

SLOW_KINDS = {"many_covariates": [0, 2, 6], "joint_tail": [0, 1, 2], "cone_or_disc": [0, 1, 2]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_generated_studies_are_right_to_their_stated_error(kind):
    for number in SLOW_KINDS.get(kind, range(10)):
        known = generated(kind, 0, number)
        verdict, evidence = judged(known)
        assert verdict in SOUND, (known.tables, evidence)


def test_the_sweep_sees_a_wrong_number():
    known = generated("step", 0, 0)
    shifted = type(known)(known.tables, known.sigma_F, known.sigma_sp * (1 + 1e-6))
    assert judged(shifted)[0] == "wrong"
