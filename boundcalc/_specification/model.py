"""The `[model]`: what the analyst will assume, as restrictions on the full-data law."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from boundcalc._errors import InputError, NoAnswerError, suggestion
from boundcalc._input.section import Section
from boundcalc._language.algebra import derivative
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import ZERO, Node, Parameter, Unknown, substitute, walk
from boundcalc._language.operators import Mean, Operator, outermost
from boundcalc._language.syntax import Expression, Syntax, canonical
from boundcalc._population.conditioning import Given, NotConditionableError, conditioning
from boundcalc._population.discrete import Categorical
from boundcalc._population.exact import surfaces
from boundcalc._population.expectation import expect, lower
from boundcalc._population.variables import Variable, ancestry
from boundcalc._specification.binder import Binder, expression_of
from boundcalc._specification.population import Check, Definition, Population
from boundcalc._specification.shape_reader import (
    SHAPES,
    DeclaredShape,
    declare_shape,
    shape_restrictions,
)
from boundcalc._specification.shape_restrictions import ShapeRestriction
from boundcalc._specification.unknowns import Equation, Truth, solve_unknowns

_FEATURES = ("mean", "variance", "law")


@dataclass(frozen=True, eq=False)
class Moment:
    """E[residual | given] = 0. `slopes` holds its derivative in each unknown, at the truth."""

    text: str
    equation: Equation
    given: Given
    residual: Node
    slopes: Mapping[Unknown, Node]
    feature: str  # "mean" or "variance" if it is one of a declared variable, so true as written


@dataclass(frozen=True, eq=False)
class KnownLaw:
    """The law of what `whole` adds to `given` is known up to the unknowns, which have `scores`."""

    text: str
    outcome: Node
    given: Given
    whole: Given
    scores: Mapping[Unknown, Node]


Restriction = Moment | KnownLaw | ShapeRestriction


def rates(restriction: Restriction) -> dict[Unknown, Node]:
    """The slopes or scores of the unknowns that move it."""
    every = restriction.slopes if isinstance(restriction, Moment) else restriction.scores
    return {theta: rate for theta, rate in every.items() if rate is not ZERO}


@dataclass(frozen=True, eq=False)
class Model:
    """The assumptions, with their unknowns and the `truth` about those."""

    restrictions: tuple[Restriction, ...] = ()
    unknown: Mapping[Node, Unknown] = field(default_factory=dict)  # by declared parameter
    solved: Mapping[str, Unknown] = field(default_factory=dict)  # absent from [parameters]
    truth: Truth = field(default_factory=Truth)
    checks: tuple[Check, ...] = ()

    @property
    def parameters(self) -> list[Unknown]:
        return [*self.unknown.values(), *self.solved.values()]

    def holding(self, wanted: Collection[Unknown]) -> list[Moment | KnownLaw]:
        """The equations and laws that have unknowns to fit.

        The first is the one that an analyst would fit: it holds some that are `wanted`, and is on a
        mean rather than a variance, wherever it is listed.
        """

        def rank(restriction: Moment | KnownLaw) -> tuple[bool, bool]:
            operators = outermost(restriction.equation.h) if isinstance(restriction, Moment) else []
            nested = any(outermost(operator.operand) for operator in operators)
            return rates(restriction).keys().isdisjoint(wanted), nested

        fitted = [r for r in self.restrictions if isinstance(r, Moment | KnownLaw) and rates(r)]
        return sorted(fitted, key=rank)

    def at_truth(self, check: Check) -> Check:
        label, requirement = check
        return label, replace(
            requirement, breach=self.truth(requirement.breach), value=self.truth(requirement.value)
        )

    def binder(self, population: Population, expression: Expression) -> Binder:
        functions = {function.name for function in self.truth.functions}
        return Binder(population, expression, self.solved, self.unknown, functions)


def read_model(table: object, population: Population) -> Model:
    """Bind the assumptions, find the true unknowns, and linearise each assumption there."""
    section = Section("model", table, ("assume", "unknown"))
    label = section.label("assume")
    assumed = [expression_of(item, label, equation=True) for item in section.items("assume")]
    unknown, solved, functions = _unknowns(section, assumed, population)
    equations: list[tuple[str, str, Equation]] = []
    laws: list[str] = []
    shapes: list[DeclaredShape] = []
    checks: list[Check] = []
    for expression in assumed:
        binder = Binder(population, expression, solved, unknown, functions)
        if expression.tree.kind == "equation":
            equations.append((expression.text, "", _equation(binder)))
            checks += [(label, requirement) for requirement in binder.requirements]
            continue
        if expression.tree.kind == "call" and expression.tree.value in SHAPES:
            shapes.append(declare_shape(binder))
            continue
        feature, name = _feature(expression, population)
        if feature == "law":
            laws.append(name)
        else:
            text, equation = _moment_of(feature, population.definitions[name], population, unknown)
            equations.append((text, feature, equation))
    declared: dict[Unknown, Node] = {theta: parameter for parameter, theta in unknown.items()}
    truth = _true_unknowns([e for *_, e in equations], shapes, declared, solved, population)
    moments = [_linearised(text, feature, e, truth) for text, feature, e in equations]
    laws = list(dict.fromkeys(laws))
    known = [_known_law(name, laws[k + 1 :], population, unknown) for k, name in enumerate(laws)]
    conditions = [population.phase1, *[law.whole for law in known], *[m.given for m in moments]]
    shaped = shape_restrictions(shapes, truth, conditions)
    return Model((*shaped, *known, *moments), unknown, solved, truth, tuple(checks))


def _true_unknowns(
    equations: Sequence[Equation],
    shapes: Sequence[DeclaredShape],
    declared: Mapping[Unknown, Node],
    solved: Mapping[str, Unknown],
    population: Population,
) -> Truth:
    """The values of the unknowns. Those that are not `declared` solve the assumptions."""
    equations, auxiliary = list(equations), []
    for shape in shapes:
        if not declared.keys() >= set(shape.unknowns):
            implied, moments = shape.equations()
            equations += implied
            auxiliary += moments
    absent = [*solved.values(), *[moment for moment in auxiliary if not moment.args]]
    truth = solve_unknowns(equations, declared, absent, population.setting.columns)
    values = {theta: value for theta, value in truth.values.items() if theta not in auxiliary}
    functions = {g: value for g, value in truth.functions.items() if g not in auxiliary}
    return replace(truth, values=values, functions=functions)


def _unknowns(
    section: Section, assumed: Sequence[Expression], population: Population
) -> tuple[dict[Node, Unknown], dict[str, Unknown], set[str]]:
    """The unknowns: declared parameters, parameters to solve for, and the names of functions."""
    used = {name for expression in assumed for name in expression.tree.names()}
    called = {name for expression in assumed for name in _called(expression.tree)}
    unknown: dict[Node, Unknown] = {}
    solved, functions = {}, set()
    for item in section.items("unknown"):
        name = canonical(str(item).strip())
        if name in population.parameters.nodes:
            leaves = population.parameters.leaves(name)
        elif name in population.parameters.values:
            leaves = [Parameter.of(name)]
        elif name in population.definitions or name in population.parameters.formulas:
            raise section.error("unknown", f"'{name}' is a variable or a formula, not a parameter.")
        else:
            leaves = []
            if name in called:
                functions.add(name)
            elif name in used:
                solved[name] = Unknown.of(name)
            else:
                hint = suggestion(name, [*population.parameters.nodes, *sorted(used)])
                cause = f"'{name}' is neither in [parameters] nor in an assumption. {hint}"
                raise section.error("unknown", cause)
        unknown |= {leaf: Unknown.of(leaf.data[0]) for leaf in leaves}
    return unknown, solved, functions


def _called(tree: Syntax) -> set[str]:
    here = {tree.value} if tree.kind == "call" else set()
    return here.union(*map(_called, tree.parts))


def _feature(expression: Expression, population: Population) -> tuple[str, str]:
    """The two words of mean(Y), variance(Y) or law(Y)."""
    tree = expression.tree
    if (
        tree.kind != "call"
        or tree.value not in _FEATURES
        or [p.kind for p in tree.parts] != ["name"]
    ):
        forms = (
            "mean(Y), variance(Y), law(Y), independent(Y, A | X), symmetric(Y - m), or an equation"
            " such as E[Y | X] = a + b*X"
        )
        raise expression.error(tree, f"an assumption is one of {forms}.")
    name = tree.parts[0].value
    if name == "frame" and tree.value == "law" and population.row and name not in population.named:
        return "law", name
    node = Binder(population, expression).value(tree.parts[0])
    definition = population.definitions.get(name)
    if definition and definition.law and isinstance(node, Variable):
        return tree.value, name
    if tree.value == "law" and node.variables:
        return "law", name if definition else str(population.name_of(node))
    raise expression.error(
        tree,
        f"{name} has no law of its own, so no form is written for its {tree.value}. State the"
        f" assumption as an equation, such as E[{name} | X] = a + b*X.",
    )


def _conditions(name: str, population: Population, unknown: Mapping[Node, Node]) -> list[str]:
    """The parents of a variable, and every phase-1 variable that does not depend on it."""
    named, definitions = population.named, population.definitions
    parents, pending = [], list(definitions[name].uses if name in definitions else ())
    if name in definitions and not definitions[name].law:
        pending = []
    while pending:
        node = population.lookup(used := pending.pop(0))
        if not isinstance(node, Node) or not node.variables:
            continue
        # A linear predictor is part of the form, and no variable to condition on.
        if used in definitions and not node.opaque and unknown.keys() & set(walk(node)):
            pending += definitions[used].uses
        else:
            parents.append(used if used in named else str(population.name_of(node)))
    outcome = named[name]
    sources = outcome.variables if name in definitions else frozenset()
    others = [
        other
        for other in population.phase1_names
        if not sources & ancestry(named[other].variables) and outcome not in walk(named[other])
    ]
    return [other for other in named if other in parents or other in others]


def _given(names: Sequence[str], population: Population) -> tuple[list[Node], str]:
    """The named conditions as nodes, and as the text that follows a |."""
    nodes = [population.named[name] for name in names]
    try:
        conditioning(nodes)
    except NotConditionableError as error:
        if population.promoted(error.node):
            raise
        sources = sorted(variable.name for variable in error.node.variables)
        names = [name for name in names if population.named[name] is not error.node] + sources
        return _given(list(dict.fromkeys(names)), population)
    return nodes, " | " * bool(names) + ", ".join(names)


def _moment_of(
    feature: str, definition: Definition, population: Population, unknown: Mapping[Node, Node]
) -> tuple[str, Equation]:
    """mean(Y) or variance(Y) as an equation: the declared form is the conditional moment."""
    assert definition.law
    name, y = definition.name, definition.node
    if population.levels.texts(y):
        raise InputError(f"[model] assume: {name} is text, and has no {feature}. Use law({name}).")
    given, bar = _given(_conditions(name, population, unknown), population)
    mean, variance = definition.moments or (definition.law.mean, definition.law.variance)
    form = substitute(mean if feature == "mean" else variance, unknown)
    actual = Mean.of(y, given)
    if feature == "variance":
        actual = Mean.of((y - actual) ** 2, given)
    left = f"{'E' if feature == 'mean' else 'Var'}[{name}{bar}]"
    return f"{left} = {population.text(form)}", Equation(actual - form, tuple(given))


def _equation(binder: Binder) -> Equation:
    """A written equation, as h = left side − right side, with its common conditions."""
    tree = binder.expression.tree
    h = binder.number(tree.parts[0]) - binder.number(tree.parts[1])
    operators = outermost(h)
    if not operators:
        raise binder.error(tree, "an assumption needs an expectation, as in E[Y | X] = a + b*X.")
    given = operators[0].given
    if any(isinstance(leaf, Unknown) for node in given for leaf in walk(node)):
        raise binder.error(tree, "what stands after | cannot hold an unknown.")
    common = conditioning(map(lower, given))
    for operator in [node for node in walk(h) if isinstance(node, Operator)]:
        inner = conditioning(map(lower, operator.given))
        if not inner.includes(common) or (operator in operators and not common.includes(inner)):
            raise binder.error(
                tree,
                "its expectations are given different variables. Write one equation for each,"
                " joined by an unknown: E[Y | X, Z] = g(X), say, or E[X] = m with"
                " E[Y | X] = b*(X - m).",
            )
    if not h.variables <= frozenset().union(*[node.variables for node in given]) | common.variables:
        raise binder.error(tree, "a variable outside the expectations must stand after their |.")
    return Equation(h, given)


def _linearised(text: str, feature: str, equation: Equation, truth: Truth) -> Moment:
    """To first order h = 0 is E[residual | given] = 0, with the gradient of h as the residual."""
    given = conditioning(map(lower, equation.given))
    linear = gradient(truth.without_functions(equation.h, given), equation.given)
    residual = truth(linear.influence)
    slopes = {unknown: truth(slope) for unknown, slope in linear.slopes.items()}
    if any(map(surfaces, (residual, *slopes.values()))):
        raise NoAnswerError(
            f"[model] assume: {text} jumps as its unknowns move, so the model is not regular and"
            " has no bound of this kind. Give the threshold as a known parameter."
        )
    return Moment(text, equation, given, residual, slopes, feature)


def _known_law(
    name: str, later: Sequence[str], population: Population, unknown: Mapping[Node, Unknown]
) -> KnownLaw:
    """law(name), where `later` are the known laws that are listed after it."""
    if name not in population.named:
        assert population.row
        whole = conditioning([population.row])
        return KnownLaw(
            "the frame's columns have a known joint law", population.row, Given(), whole, {}
        )
    y, definition = population.named[name], population.definitions.get(name)
    names = _conditions(name, population, unknown)
    # Two laws, each given the other, say no more than one given the other and the other alone.
    parents = y.parents if isinstance(y, Variable) else frozenset()
    mutual = [n for n in later if n in names and name in _conditions(n, population, unknown)]
    names = [n for n in names if n not in mutual or population.named[n].variables & parents]
    nodes, bar = _given(names, population)
    given, scores = conditioning(nodes), {}
    if definition and definition.law and isinstance(y, Variable):
        scores = _scores(y, given, unknown)
    text = (
        f"{name}{bar} ~ {definition.text}"
        if definition and definition.law
        else f"{name}{bar} has a known law"
    )
    return KnownLaw(text, y, given, conditioning([*nodes, y]), scores)


def _scores(y: Variable, given: Given, unknown: Mapping[Node, Unknown]) -> dict[Unknown, Node]:
    """∂ log p(y | given)/∂θ for each unknown θ."""
    law, scores = y.full_law(), {}
    edges = [edge for edge in law.support if edge] + [value for value, _ in law.levels]
    for parameter, theta in unknown.items():
        score = derivative(law.log_density(y), parameter)
        if surfaces(score) or any(derivative(edge, parameter) is not ZERO for edge in edges):
            raise NoAnswerError(
                f"[model] unknown: {theta.name} moves an edge or a jump in the law of"
                f" {y.name}, so the model is not regular and has no such bound. Make it known."
            )
        # Probabilities that move one at a time must be brought back to a sum of 1.
        scores[theta] = score - expect(score, given) if isinstance(law, Categorical) else score
    return scores
