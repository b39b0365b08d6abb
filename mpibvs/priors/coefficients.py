"""Priors on the coefficients: their names and parameters, as `--prior` and `--g` give them.

All but BIC are Zellner's (1986) g-prior, N(0, g sigma^2 (X'X)^-1), with a g that is fixed, that is estimated for each
model (eb-local), or that has a mixing density of its own. `bayes_factors.py` turns them into Bayes factors.

Every mixing density here is the law of g = shift + scale * Gamma(a) / Gamma(b), so four numbers for each model size
describe it. An infinite `a` stands for a numerator of one. A new mixture of g-priors is one entry of `MIXTURES`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpibvs.errors import ErrorCode, InputError, suggestion


class Mixing(NamedTuple):
    """The law of g = shift + scale * Gamma(a) / Gamma(b), for independent gamma variables of these shapes."""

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


def _zellner_siow(sizes: Sizes) -> Mixing:
    """Zellner and Siow (1980): g is inverse gamma (1/2, r^2 n / 2)."""
    return Mixing(shift=0, scale=sizes.r**2 * sizes.n / 2, a=math.inf, b=0.5)


def _hyper_g(sizes: Sizes) -> Mixing:
    """Liang, Paulo, Molina, Clyde and Berger (2008): the density is proportional to (1 + g)^(-a/2)."""
    return Mixing(shift=0, scale=1, a=1, b=sizes.a / 2 - 1)


def _hyper_g_n(sizes: Sizes) -> Mixing:
    """From the same paper: the density is proportional to (1 + g/n)^(-a/2)."""
    return Mixing(shift=0, scale=sizes.n, a=1, b=sizes.a / 2 - 1)


def _robust(sizes: Sizes) -> Mixing:
    """Bayarri, Berger, Forte and Garcia-Donato (2012): proportional to (1 + g)^(-3/2), where 1 + g > ratio."""
    ratio = (1 + sizes.n) / (sizes.k + sizes.k0)
    return Mixing(shift=ratio - 1, scale=ratio, a=1, b=0.5)


def _intrinsic(sizes: Sizes) -> Mixing:
    """Casella and Moreno (2006): proportional to 1 / (g sqrt(g - least)), where g > least."""
    least = sizes.n / (sizes.k + 2)
    return Mixing(shift=least, scale=least, a=0.5, b=0.5)


def _beta_prime(sizes: Sizes) -> Mixing:
    """Maruyama and George (2011)."""
    return Mixing(shift=0, scale=1, a=(sizes.n - sizes.k0 - sizes.k) / 2 - 0.25, b=0.25)


MIXTURES: dict[str, Callable[[Sizes], Mixing]] = {
    "zellner-siow": _zellner_siow,
    "hyper-g": _hyper_g,
    "hyper-g-n": _hyper_g_n,
    "robust": _robust,
    "intrinsic": _intrinsic,
    "beta-prime": _beta_prime,
}
NAMES = ("g", *MIXTURES, "eb-local", "bic")
_PARAMETERS = {"zellner-siow": "r", "hyper-g": "a", "hyper-g-n": "a"}  # what may follow the name and a colon
FORMS = [f"{name}[:{_PARAMETERS[name]}]" if name in _PARAMETERS else name for name in NAMES]

# The names that BAS, BayesVarSel and BMS give the same priors.
_ALIASES = {
    "g-prior": "g",
    "gzellner": "g",
    "uip": "g",
    "liangetal": "hyper-g-n",
    "hyper": "hyper-g",
    "jzs": "zellner-siow",
    "zs-null": "zellner-siow",
    "zellnersiow": "zellner-siow",
}
# What to say of their priors that have no name here.
_ELSEWHERE = {
    **dict.fromkeys(("fls", "bric"), " It is --prior g with --g bric."),
    "ric": " It is --prior g with --g ric.",
    **dict.fromkeys(("aic", "eb-global", "zs-full", "hyper-g-laplace"), " None here is the same."),
}
_SCALES = {"medium": 2**0.5 / 4, "wide": 0.5, "ultrawide": 2**0.5 / 2}  # BayesFactor's names for r, in regression

# The ranges that are accepted, which the messages below also state. All but the last are round, generous limits.
_LEAST_G = 1e-6
_MOST_G = 1e30
_LEAST_R = 1e-3
_MOST_R = 1e3
_MOST_A = 100
_IMPROPER_A = 2  # at or below it, the hyper-g density has no finite integral

# A fixed g by name, from the n rows and the p candidate columns.
G_RULES: dict[str, Callable[[int, int], float]] = {
    "n": lambda n, p: n,
    "bric": lambda n, p: max(n, p * p),
    "ric": lambda n, p: p * p,
    "sqrt-n": lambda n, p: math.sqrt(n),
}


@dataclass(frozen=True)
class CoefficientPrior:
    """One of `NAMES`, with its parameter if it has one."""

    name: str
    g: float = math.inf  # finite for the plain g-prior alone
    a: float = 3.0  # of the hyper-g priors
    r: float = 1.0  # the scale of Zellner and Siow's prior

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
        """The prior in words. Stored work is recognised by it too, so its form must stay."""
        if self.name == "g":
            return f"g-prior, g = {self.g:.10g}"
        if self.r != 1:
            return f"{self.name}, r = {self.r:.10g}"
        if _PARAMETERS.get(self.name) == "a":
            return f"{self.name}, a = {self.a:g}"
        return self.name


def _number(text: str | float) -> float:
    """NaN if the text is no number, so that any check of its range fails."""
    try:
        return float(text)
    except (TypeError, ValueError):
        return math.nan


def _fixed_g(g: str | float | None, n_obs: int, n_columns: int) -> float:
    rule = "n" if g is None else str(g).strip().lower()
    value = float(G_RULES[rule](n_obs, n_columns)) if rule in G_RULES else _number(rule)
    if not _LEAST_G <= value <= _MOST_G:
        raise InputError(
            f"--g is '{g}'. Give a number from 1e-6 to 1e30, or one of {', '.join(G_RULES)}.", code=ErrorCode.PRIOR
        )
    return value


def _with_parameter(name: str, parameter: str, written: str) -> CoefficientPrior:
    """One of the priors in `_PARAMETERS`. `written` is the whole of what the user gave."""
    if _PARAMETERS[name] == "r":
        r = _SCALES.get(parameter) or _number(parameter)
        if not _LEAST_R <= r <= _MOST_R:
            raise InputError(
                f"In '{written}' the scale r must be from 0.001 to 1000, as in {name}:0.354, or {', '.join(_SCALES)}.",
                code=ErrorCode.PRIOR,
            )
        return CoefficientPrior(name, r=r)
    a = _number(parameter)
    if not _IMPROPER_A < a <= _MOST_A:
        raise InputError(
            f"In '{written}' the parameter a must be above 2 and at most 100, as in {name}:3.", code=ErrorCode.PRIOR
        )
    return CoefficientPrior(name, a=a)


def coefficient_prior(prior: str, g: str | float | None, n_obs: int, n_columns: int) -> CoefficientPrior:
    """Read `--prior` and `--g`, for data with so many rows and candidate columns."""
    name, colon, parameter = str(prior).strip().lower().partition(":")
    name = _ALIASES.get(name, name)
    if name not in NAMES:
        hint = _ELSEWHERE.get(name) or suggestion(name, NAMES)
        raise InputError(f"There is no prior '{prior}'.{hint} Choose from {', '.join(NAMES)}.", code=ErrorCode.PRIOR)
    if colon and name not in _PARAMETERS:
        cure = f"Write --prior {name}"
        if name == "g" and parameter:
            cure += f" with --g {parameter}"
        raise InputError(f"The prior '{name}' takes no parameter after a colon. {cure}.", code=ErrorCode.PRIOR)
    if name == "g":
        return CoefficientPrior(name, g=_fixed_g(g, n_obs, n_columns))
    if g is not None:
        raise InputError(
            f"--g fixes g, which the prior '{name}' does not. Drop --g, or use --prior g.", code=ErrorCode.PRIOR
        )
    if colon:
        return _with_parameter(name, parameter, prior)
    return CoefficientPrior(name)
