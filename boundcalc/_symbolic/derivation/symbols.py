"""The symbols that a derivation brings in, and what each stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count

import sympy as sp

from boundcalc._language.graph import Node
from boundcalc._population.conditioning import Given
from boundcalc._population.variables import leaves_of
from boundcalc._specification.targets import Target
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.translate import Translator
from boundcalc._symbolic.notation import Expr


@dataclass(frozen=True)
class Meaning:
    """What a symbol stands for, as in m(X) = E[Y | X] = 1 + X.

    `description` says what it is, and `formula` is its value in the user's names. Either may be
    None. A symbol that is not `expanded` stays in the formulas that Python receives. One that is
    `silent` has no "where" line, since the text defines it.
    """

    description: Expr | None
    formula: Expr | None
    expanded: bool = True
    silent: bool = False


class Symbols:
    """The symbols of one derivation, with their meanings.

    `chosen` holds the name given to each node. Attempts at one derivation share it, so that a name
    means one thing on the page whichever attempt wrote the line.
    """

    def __init__(self, formula: Translator, chosen: dict[Node, str]) -> None:
        self.formula, self.spec, self.population = formula, formula.spec, formula.spec.population
        self.meanings: dict[Expr, Meaning] = {}
        self._chosen = chosen
        self._taken = {
            *self.population.known(),
            *self.population.notation,
            *self.spec.names,
            *self.spec.model.solved,
            *[function.name for function in self.spec.model.truth.functions],
        }

    def named(self, name: str, node: Node | None = None) -> Expr:
        """The symbol of exactly this name, which stands for `node` when a formula is checked."""
        symbol = (n.Random if node and node.variables else n.Introduced)(name, real=True)
        return symbol if node is None else self.formula.symbol(symbol, node)

    def introduced(self, name: str, node: Node | None = None) -> Expr:
        """A symbol with this name, or a like one if the study has the name."""
        while name in self._taken:
            name += "_0"
        return self.named(name, node)

    def defined(self, name: str, node: Node) -> Expr:
        """A symbol for `node`, whose formula is printed where the symbol is first used."""
        symbol = self.introduced(name, node)
        self.meanings[symbol] = Meaning(None, self.formula.tidy(self.formula(node)))
        return symbol

    def free_name(self, node: Node, wanted: Sequence[str]) -> str:
        """The first name that nothing else has, or else the last with a number."""
        if node not in self._chosen:
            used = self._taken.union(self._chosen.values())
            stem = wanted[-1] + "_" * wanted[-1][-1].isdigit()
            names = chain(wanted, (f"{stem}{k}" for k in count(2)))
            self._chosen[node] = next(name for name in names if name not in used)
        return self._chosen[node]

    def function(
        self, name: str, arguments: Sequence[Expr], node: Node, is_density: bool = False
    ) -> Expr:
        """The symbol name(arguments) for `node`; the bare name if there are no arguments."""
        if not arguments:
            return self.named(name, node)
        return self.formula.symbol(n.Nuisance.of(name, arguments, is_density), node)

    def target(self, target: Target) -> Expr:
        """The symbol for a target's true value."""
        if target.name in self.population.known() and target.holds_unknowns:
            return self.named(target.name)
        if target.name in self.population.known():
            return self.introduced(target.name, target.value)
        return self.formula.symbol(sp.Symbol(target.name, real=True), target.value)

    def given(self, given: Given) -> list[Expr]:
        """What stands after the bar of a conditional mean."""
        names = [self.population.name_of(label) for label in given.labels]
        labels = [
            self.named(name, label) if name else self.formula(label)
            for name, label in zip(names, given.labels, strict=True)
        ]
        return [*map(self.formula, leaves_of(given.variables)), *labels]

    def arguments(self, given: Given) -> list[Expr]:
        """The same, in the order in which a conditional mean prints them."""
        return sorted(self.given(given), key=str)

    def expanded(self, formula: Expr) -> Expr:
        """`formula` in the user's names alone."""

        def meaning(part: Expr) -> Expr:
            entry = self.meanings.get(n.unbound(part))
            if entry is None or not entry.expanded:
                return part
            closed = entry.formula is not None and n.is_closed(entry.formula)
            written = entry.formula if closed or entry.description is None else entry.description
            return part if written is None else self.expanded(written)

        parts = formula.atoms(sp.Symbol, n.Nuisance)
        return formula.xreplace({part: meaning(part) for part in parts})
