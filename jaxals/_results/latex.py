"""Labels as LaTeX that pdfLaTeX compiles with no package."""

import re
import unicodedata

from jaxals._tools import checks

# ruff: noqa: RUF001
_SYMBOLS = """
    α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ϑ vartheta ι iota
    κ kappa λ lambda μ mu µ mu ν nu ξ xi π pi ϖ varpi ρ rho ϱ varrho σ sigma ς varsigma τ tau
    υ upsilon φ varphi ϕ phi χ chi ψ psi ω omega Γ Gamma Δ Delta ∆ Delta Θ Theta Λ Lambda Ξ Xi Π Pi
    Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega ≤ leq ≥ geq ≠ neq ≈ approx ∼ sim ≡ equiv ≪ ll ≫ gg
    ∝ propto ± pm ∓ mp × times ÷ div · cdot ⋅ cdot ∘ circ ∗ ast ⊗ otimes ⊕ oplus → rightarrow
    ← leftarrow ↔ leftrightarrow ↑ uparrow ↓ downarrow ⇒ Rightarrow ∞ infty ∂ partial ∇ nabla
    √ surd ∑ sum ∏ prod ∫ int ∈ in ∉ notin ⊂ subset ⊆ subseteq ∪ cup ∩ cap ∅ emptyset ∀ forall
    ∃ exists ‖ Vert ∥ parallel ⟨ langle ⟩ rangle ⊤ top ⊥ perp ℓ ell † dagger … ldots
""".split()  # noqa: SIM905
_MATH = (
    {sign: f"\\{name}" for sign, name in zip(_SYMBOLS[::2], _SYMBOLS[1::2], strict=True)}
    | {a: f"\\mathrm{{{b}}}" for a, b in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
    | {a: f"{{}}^{b}" for a, b in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿᵀ", "0123456789+-nT", strict=True)}
    | {a: f"{{}}_{b}" for a, b in zip("₀₁₂₃₄₅₆₇₈₉₊₋ᵢⱼₖₙ", "0123456789+-ijkn", strict=True)}
    | {"ο": "o", "−": "-", "′": "{}'", "°": r"{}^\circ"}
)
_TEXT = (
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"${command}$" for sign, command in _MATH.items()}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}  # after \\, [ and * would be its options
)
# Beside ASCII, LaTeX's default font has these, and Latin letters with these accents.
_ACCENTS = "\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327"
_KNOWN = re.compile(f"[\t -~ßæÆœŒøØłŁı–—‘’“”§\xa0]|[A-Za-z][{_ACCENTS}]")
_DOLLAR = re.compile(r"(?<!\\)\$")


def escaped(label: str, math: bool) -> str:
    """The label, to print as it is. With `math`, text between dollars is left as mathematics."""
    parts = _DOLLAR.split(label := unicodedata.normalize("NFC", label))
    if not math or len(parts) % 2 == 0:  # as in Matplotlib, an odd dollar makes it all text
        found = _text(label)
    else:
        found = "".join(
            _formula(part) if place % 2 else _text(part.replace(r"\$", "$"))
            for place, part in enumerate(parts)
        )
    if unknown := [c for c in found if not _KNOWN.fullmatch(unicodedata.normalize("NFD", c))]:
        checks.warn(
            f"the label {label!r} has {unknown[0]!r}, which pdfLaTeX may refuse; use XeLaTeX or "
            "LuaLaTeX, or write its command between dollars and pass math=True"
        )
    return found


def _text(text: str) -> str:
    return "".join(_TEXT.get(sign, sign) for sign in text)


def _formula(text: str) -> str:
    inner = "".join(f"{_MATH[sign]} " if sign in _MATH else sign for sign in text)
    return f"${inner}$" if inner else ""
