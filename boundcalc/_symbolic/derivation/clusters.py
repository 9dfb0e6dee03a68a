"""The step of a derivation in which units of one PSU are correlated."""

import sympy as sp

from boundcalc._bounds.clustering import joint_ratio
from boundcalc._language.graph import Number
from boundcalc._output.document import Formula
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.bound_formulas import psu_loadings
from boundcalc._symbolic.derivation.influences import Shown, shown
from boundcalc._symbolic.derivation.verification import PART_AGREEMENT
from boundcalc._symbolic.derivation.workings import READABLE, Workings
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import Part

_PAIRS = Formula("(1/N) Σ_{i≠j}", r"\frac{1}{N} \sum_{i \ne j}")
_COVARIANCE = Formula("Cov(e_i, e_j)", r"\operatorname{Cov}(e_i, e_j)")
_RATIO = Formula("w_ij", "w_{ij}")
_WEIGHTS = {
    "sigma_F": [],
    "sigma_sp": [_RATIO],
    "sigma_fp": [Formula("(w_ij - 1)", "(w_{ij} - 1)")],
}
_MARK = Formula("(icc)", r"(\mathrm{icc})")


def _with_icc(key: str) -> Formula:
    sign = signs.BOUNDS[key]
    return Formula(sign.text + _MARK.text, sign.latex + _MARK.latex)


def pair_sums(w: Workings) -> Shown:
    """Each bound for independent units, plus its sum over the pairs within PSUs."""
    keys = list(_WEIGHTS)[: 2 if w.spec.model.restrictions else 3]
    return shown(
        [
            [_with_icc(key), "=", signs.BOUNDS[key], "+", _PAIRS, *_WEIGHTS[key], _COVARIANCE]
            for key in keys
        ]
    )


def ratio(w: Workings) -> Shown:
    """w_ij under this design."""
    node = joint_ratio(w.spec.design, w.spec.population)
    formula = w.tidy(w.formula(node))
    if n.size(formula) > READABLE:
        raise NoFormulaError("it differs from one PSU to the next")
    w.verifier.confirm([formula], [node], tolerance=PART_AGREEMENT)
    return shown([[_RATIO, "=", formula]])


def loadings(w: Workings) -> Shown:
    """Cov(e_i, e_j) = c_i c_j, or a sum of such products if several variables have an icc."""
    rows: list[list[Part]] = []
    for j, influence in enumerate(w.solution.influences):
        source = w.regrouping.gradients[j] if not w.spec.model.restrictions else influence.gradient
        nodes = psu_loadings(w.spec, source)
        formulas = [
            w.formula.regime.settled(w.quantities.in_users_names(w.formula(c))) for c in nodes
        ]
        if sum(map(n.size, formulas)) > READABLE:
            raise NoFormulaError("it is too long to read")
        w.verifier.confirm(formulas, nodes, tolerance=PART_AGREEMENT)
        value = formulas[0] if len(formulas) == 1 else sp.Matrix(formulas)
        rows.append([w.sign(Formula("c", "c"), j), "=", value])
    return shown(rows)


def totals(w: Workings) -> Shown:
    """The anticipated variances, in closed form where there is one, and in numbers."""
    rows: list[list[Part]] = []
    for key in _WEIGHTS:
        values = getattr(w.bounds, key)
        try:
            closed = None if w.spec.population.open_laws else getattr(w.closed, key)
        except NoFormulaError:
            closed = None
        for j in w.targets:
            sign, entry = w.sign(_with_icc(key), j), None if closed is None else closed[j, j]
            if entry is not None and n.is_closed(entry):
                wanted = Number.of(float(values[j, j]))
                w.verifier.confirm([entry], [wanted], w.bounds.sigma_sp[j, j])
            parts = w.equal_to([sign], entry, number(values[j, j]))
            rows += [[sign, *parts]] * bool(parts)
    return shown(rows)
