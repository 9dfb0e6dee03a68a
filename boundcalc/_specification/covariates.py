"""The phase-1 covariates of an analysis: `[estimate] covariates`, or their default."""

from __future__ import annotations

from boundcalc._input.section import Section, as_table
from boundcalc._language.algebra import coefficients
from boundcalc._language.graph import Node, Unknown, substitute, walk
from boundcalc._population.discrete import Categorical
from boundcalc._population.variables import Variable
from boundcalc._specification.specification import Specification

# A factor with more levels is a label, such as a name, unless the user lists it.
MOST_DEFAULT_LEVELS = 50


def listed_covariates(spec: Specification) -> dict[str, Node] | None:
    """Those of `[estimate] covariates` by their text; None if the key is absent."""
    listed = as_table(spec.tables.get("estimate"), "[estimate]").get("covariates")
    if listed is None:
        return None
    section, named = Section("estimate", {"covariates": listed}, ["covariates"]), {}
    for item in section.items("covariates"):
        node = named[str(item)] = spec.bind(item, section.label("covariates"), text=True)
        if not spec.population.phase1.fixes(node):
            raise section.error("covariates", f"'{item}' is not known for every unit. Drop it.")
    return named


def default_covariates(spec: Specification) -> dict[str, Node]:
    """The strata, the domains and the phase-1 variables, but for PSU labels and rescaled copies."""
    population, design = spec.population, spec.design
    named = {name: population.named[name] for name in population.phase1_names}
    labels = set(walk(design.psu)) if design.psu else set()
    leaves = [node for node in named.values() if node.opaque]
    kept = [
        node
        for node in named.values()
        if labels.isdisjoint(part for part in walk(node) if part.variables)
        and not any(_rescales(node, leaf) for leaf in leaves)
    ]
    nodes = dict.fromkeys(
        node for node in (*kept, *design.strata, *_domain_labels(spec)) if node.variables
    )
    return {population.name_of(node) or population.text(node): node for node in nodes}


def _rescales(node: Node, leaf: Node) -> bool:
    x = Unknown.of("`covariate`")  # a frame's column is no variable of its own
    line = None if node is leaf else coefficients(substitute(node, {leaf: x}), x)
    return line is not None and len(line) == 2 and not any(part.variables for part in line)


def is_factor(node: Node, spec: Specification) -> bool:
    """Whether a covariate enters by the indicators of its levels, rather than as a number."""
    is_categorical = isinstance(node, Variable) and isinstance(node.law, Categorical)
    is_text = spec.population.levels.texts(node) is not None
    return is_categorical or is_text or node in (*spec.design.strata, *_domain_labels(spec))


def _domain_labels(spec: Specification) -> list[Node]:
    """What the families of targets are taken by."""
    targets = as_table(spec.tables.get("target"), "[target]").values()
    keys = [Section("target", {"by": t.get("by")}, ["by"]) for t in targets if isinstance(t, dict)]
    bind = spec.population.bind
    return [bind(by, "[target] by", text=True) for section in keys for by in section.items("by")]
