"""Any Unicode text as ASCII LaTeX that pdflatex sets with its standard fonts."""

import re
import unicodedata

from boundcalc._output.cells import one_line

_TEXT = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    # Braces keep a bracket or star from being read as an option of \item or \\.
    **{sign: "{" + sign + "}" for sign in "[]*"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}", "'": r"\textquotesingle{}", "-": "-{}", "–": "--{}", "—": "---{}",
    "‘": "{`}", "’": "{'}", "“": "{``}", "”": "{''}", "…": r"\dots{}", "\u00a0": "~",
    "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}",
    "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "§": r"\S{}", "£": r"\pounds{}",
    "€": r"\texteuro{}", "°": r"\textdegree{}", "•": r"\textbullet{}",
}  # fmt: skip
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P P Sigma T Upsilon Phi X Psi Omega"
_SIGNS = (
    "×times ÷div ±pm ∓mp ·cdot ⋅cdot ≤leq ≥geq ≠neq ≈approx ≡equiv ∼sim ∝propto √surd ∞infty "
    "∑Sigma ∏Pi ∫int ∂partial ∇nabla ∈in ∉notin ⊂subset ⊆subseteq ∪cup ∩cap ∅emptyset ∀forall "
    "∃exists ¬neg ∧wedge ∨vee ⊥perp ⊤top ⊗otimes ⊕oplus ∘circ ∣vert ‖Vert ⟨langle ⟩rangle "
    "→rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ⇔Leftrightarrow ↦mapsto ⌈lceil ⌉rceil "
    "⌊lfloor ⌋rfloor ≪ll ≫gg ⪯preceq ⪰succeq ℓell ϕphi ϵepsilon ϑvartheta ∗ast ⋯cdots"
)
_MATH = {
    **{
        chr(first + offset): name if len(name) == 1 else "\\" + name
        for first, names in ((ord("α"), _GREEK), (ord("Α"), _CAPITALS))
        for offset, name in enumerate(names.split())
    },
    **{entry[0]: "\\" + entry[1:] for entry in _SIGNS.split()},
    "−": "-",
    "⁄": "/",
    "′": r"{}^{\prime}",
}
# Signs that plain text can only spell out.
_NOTATION = {
    "Σ_F": r"\Sigma_{F}", "Σ_sp": r"\Sigma_{\mathrm{sp}}", "Σ_fp": r"\Sigma_{\mathrm{fp}}",
    "φ^F": r"\phi^{F}", "φ^obs": r"\phi^{\mathrm{obs}}", "φ⁰": r"\phi^{0}", "π*": r"\pi^{*}",
    " ~ ": r"{}\sim{}",
}  # fmt: skip
_NOTATION_FOUND = re.compile(r"((?:Σ_(?:F|sp|fp)|φ\^(?:F|obs))\b|φ⁰|π\*(?=[ .,:]|$)| ~ )")
_APOSTROPHE = re.compile(r"(?<=[a-z])'(?=s\b)|(?<=[a-z]s)'(?= [a-z])")  # not a quote or a prime
# Combining marks: the command in text, and the one in a formula.
_ACCENTS = {
    "\u0300": ("`", "grave"), "\u0301": ("'", "acute"), "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"), "\u0304": ("=", "bar"), "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"), "\u0308": ('"', "ddot"), "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"), "\u030c": ("v", "check"), "\u0327": ("c", ""),
    "\u0323": ("d", ""),
}  # fmt: skip


def latex_text(text: str) -> str:
    """Plain text for use outside a formula; inside one, wrap it in \\text{…}."""
    return "".join(
        rf"\ensuremath{{{_NOTATION[part]}}}"
        if part in _NOTATION
        else "".join(map(_cluster, _clusters(part)))
        for part in _NOTATION_FOUND.split(_APOSTROPHE.sub("’", one_line(text)))
    )


def latex_math(latex: str) -> str:
    """A formula's markup, with whatever is not ASCII in it made fit for pdflatex."""
    return "".join(
        cluster if cluster.isascii() else rf"{{\text{{{_cluster(cluster)}}}}}"
        for cluster in _clusters(one_line(latex))
    )


def _clusters(text: str) -> list[str]:
    """Each character together with the accents that follow it."""
    clusters: list[str] = []
    for char in unicodedata.normalize("NFC", text):
        if clusters and unicodedata.combining(char):
            clusters[-1] += char
        else:
            clusters.append(char)
    return clusters


def _cluster(cluster: str) -> str:
    if cluster in _TEXT or cluster.isascii():
        return _TEXT.get(cluster, cluster)
    if cluster in _MATH:
        return rf"\ensuremath{{{{{_MATH[cluster]}}}}}"
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    if marks and all(mark in _ACCENTS for mark in marks):
        if base.isascii() and base.isalpha() and len(marks) == 1:
            return rf"\{_ACCENTS[marks[0]][0]}{{{base}}}"
        inner = _MATH.get(base, base if base.isascii() and base.isalnum() else "")
        if inner and all(_ACCENTS[mark][1] for mark in marks):
            for mark in marks:
                inner = rf"\{_ACCENTS[mark][1]}{{{inner}}}"
            return rf"\ensuremath{{{inner}}}"
    plain = unicodedata.normalize("NFKC", cluster)
    if plain != cluster:
        kind = unicodedata.decomposition(cluster[0]).partition(" ")[0]
        inner = "".join(map(_cluster, _clusters(plain)))
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
        return f"{command}{{{inner}}}"
    return "".join(
        _cluster(char) if char.isascii() else rf"\texttt{{[U+{ord(char):04X}]}}\allowbreak{{}}"
        for char in cluster
    )
