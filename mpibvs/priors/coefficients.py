"""Priors on the coefficients, as data for the engines. A new mixture of g-priors is one entry of `MIXTURES`.

Every mixing density here is the law of g = shift + scale * Gamma(a) / Gamma(b), so four numbers for each model size
describe it. An infinite `a` stands for a numerator of one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpibvs.errors import InputError, suggestion


class Mixing(NamedTuple):
    shift: float
    scale: float
    a: float
    b: float


class Sizes(NamedTuple):
    """What a mixing density may depend on."""

    n: int  # rows
    k0: int  # columns in every model, the intercept among them
    k: int  # further columns
    a: float  # the hyper-g parameter
    r: float = 1.0  # the scale of Zellner and Siow's prior


def _robust(sizes: Sizes) -> Mixing:
    ratio = (1 + sizes.n) / (sizes.k + sizes.k0)
    return Mixing(ratio - 1, ratio, 1, 0.5)


MIXTURES: dict[str, Callable[[Sizes], Mixing]] = {
    # Zellner and Siow (1980)
    "zellner-siow": lambda s: Mixing(0, s.r**2 * s.n / 2, math.inf, 0.5),
    # Liang, Paulo, Molina, Clyde and Berger (2008)
    "hyper-g": lambda s: Mixing(0, 1, 1, s.a / 2 - 1),
    "hyper-g-n": lambda s: Mixing(0, s.n, 1, s.a / 2 - 1),
    # Bayarri, Berger, Forte and Garcia-Donato (2012)
    "robust": _robust,
    # Casella and Moreno (2006)
    "intrinsic": lambda s: Mixing(s.n / (s.k + 2), s.n / (s.k + 2), 0.5, 0.5),
    # Maruyama and George (2011)
    "beta-prime": lambda s: Mixing(0, 1, (s.n - s.k0 - s.k) / 2 - 0.25, 0.25),
}
NAMES = ("g", *MIXTURES, "eb-local", "bic")
FORMS = [name + "[:a]" * name.startswith("hyper-g") + "[:r]" * (name == "zellner-siow") for name in NAMES]
# The names that BAS, BayesVarSel and BMS give the same priors, and what to say of theirs that have no name here.
_ALIASES = {"g-prior": "g", "gzellner": "g", "uip": "g", "liangetal": "hyper-g-n", "hyper": "hyper-g"}
_ALIASES |= dict.fromkeys(("jzs", "zs-null", "zellnersiow"), "zellner-siow")
_ELSEWHERE = dict.fromkeys(("fls", "bric"), " It is --prior g with --g bric.") | {
    "ric": " It is --prior g with --g ric."
}
_ELSEWHERE |= dict.fromkeys(("aic", "eb-global", "zs-full", "hyper-g-laplace"), " None here is the same.")
_SCALES = {"medium": 2**0.5 / 4, "wide": 0.5, "ultrawide": 2**0.5 / 2}  # BayesFactor's names, for regression
G_RULES: dict[str, Callable[[int, int], float]] = {
    "n": lambda n, p: n,
    "bric": lambda n, p: max(n, p * p),
    "ric": lambda n, p: p * p,
    "sqrt-n": lambda n, p: math.sqrt(n),
}


@dataclass(frozen=True)
class CoefficientPrior:
    name: str
    g: float = math.inf  # finite for the plain g-prior alone
    a: float = 3.0
    r: float = 1.0

    @property
    def is_power(self) -> bool:
        """Whether the Bayes factor is a power of the fit, and needs no table."""
        return self.name in ("g", "bic")

    @property
    def learns_g(self) -> bool:
        """Whether g follows the fit all the way down, so that a column which explains nothing costs next to nothing."""
        return self.name in ("hyper-g", "eb-local")

    @property
    def label(self) -> str:
        if self.name == "g":
            return f"g-prior, g = {self.g:.10g}"
        if self.r != 1:
            return f"{self.name}, r = {self.r:.10g}"
        return f"{self.name}, a = {self.a:g}" if self.name.startswith("hyper-g") else self.name


def _number(text: str | float) -> float:
    try:
        return float(text)
    except (TypeError, ValueError):
        return math.nan


def coefficient_prior(prior: str, g: str | float | None, n_obs: int, n_columns: int) -> CoefficientPrior:
    """Read `--prior` and `--g`."""
    name, colon, parameter = str(prior).strip().lower().partition(":")
    if (name := _ALIASES.get(name, name)) not in NAMES:
        hint = _ELSEWHERE.get(name) or suggestion(name, NAMES)
        raise InputError(f"There is no prior '{prior}'.{hint} Choose from {', '.join(NAMES)}.")
    if colon and name in FORMS:
        cure = f"Write --prior {name}"
        if name == "g" and parameter:
            cure += f" with --g {parameter}"
        raise InputError(f"The prior '{name}' takes no parameter after a colon. {cure}.")
    if name == "g":
        rule = "n" if g is None else str(g).strip().lower()
        value = float(G_RULES[rule](n_obs, n_columns)) if rule in G_RULES else _number(rule)
        if not 1e-6 <= value <= 1e30:
            raise InputError(f"--g is '{g}'. Give a number from 1e-6 to 1e30, or one of {', '.join(G_RULES)}.")
        return CoefficientPrior(name, g=value)
    if g is not None:
        raise InputError(f"--g fixes g, which the prior '{name}' does not. Drop --g, or use --prior g.")
    if name == "zellner-siow":
        r = _SCALES.get(parameter) or _number(parameter) if colon else 1.0
        if not 1e-3 <= r <= 1e3:
            raise InputError(
                f"In '{prior}' the scale r must be from 0.001 to 1000, as in {name}:0.354, or {', '.join(_SCALES)}."
            )
        return CoefficientPrior(name, r=r)
    a = _number(parameter) if colon else 3.0
    if not 2 < a <= 100:
        raise InputError(f"In '{prior}' the parameter a must be above 2 and at most 100, as in {name}:3.")
    return CoefficientPrior(name, a=a)
