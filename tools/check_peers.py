"""Run BayesVarSel, BAS and BMS beside mpibvs on one small problem, and print the largest differences.

    python tools/check_peers.py [BayesVarSel] [BAS] [bas.glm] [BMS]

Each case is a row of docs/peers.md. The status is 1 if a case differs by more than its tolerance. A case without one
shows the size of a known difference.
"""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmarking import has_peer, new_parser, print_machine, print_table, run_r, simulated

import mpibvs

N_OBS, N_TERMS = 24, 6  # fewer rows than terms squared, so that g = max(N, p^2) is not N
PLAIN = "y ~ x1 + x2 + x3 + x4 + x5 + x6"
SIZES, CHANCES = "7,1,5,2,3,1,4", "0.2,0.9,0.5,0.3,0.6,0.4"
QUANTITIES = {
    "inclusion": "Inclusion",
    "mean": "Coefficient mean",
    "sd": "Coefficient sd",
    "fit": "Predicted mean",
    "spread": "Predictive sd",
}


class Case(NamedTuple):
    theirs: str  # the peer's arguments
    ours: dict[str, Any]
    formula: str = PLAIN
    tolerance: float | None = 1e-6
    loose: tuple[str, ...] = ()  # quantities that the tolerance does not cover


class Peer(NamedTuple):
    program: str  # fits `{formula}` with `{arguments}`, and calls `give(quantity, values)`
    cases: list[Case]


def bayesvarsel() -> Peer:
    program = """
    fit <- Bvs({formula}, d, {arguments}, time.test = FALSE, n.keep = 32)
    give("inclusion", fit$inclprob)
    """
    constant, zellner = 'prior.models = "Constant"', 'prior.betas = "gZellner"'
    priors = {
        "gZellner": {},
        "FLS": {"g": "bric"},
        "ZellnerSiow": {"prior": "zellner-siow"},
        "Liangetal": {"prior": "hyper-g-n"},
        "Robust": {"prior": "robust"},
        "Robust.G": {"prior": "robust"},
        "intrinsic.MGC": {"prior": "intrinsic"},
    }
    cases = [Case(f'prior.betas = "{name}", {constant}', ours) for name, ours in priors.items()]
    cases += [
        Case(f'prior.betas = "{name}", {constant}, null.model = y ~ x1', ours | {"always": "x1"})
        for name, ours in priors.items()
        if name != "Robust.G"
    ]
    cases += [
        # With a null model, Robust.G departs from the package's own Robust.
        Case(
            f'prior.betas = "Robust.G", {constant}, null.model = y ~ x1',
            {"prior": "robust", "always": "x1"},
            tolerance=None,
        ),
        # This leaves both priors at their defaults.
        Case("parallel = FALSE", {"prior": "robust", "model_prior": "beta-binomial"}),
        Case(f'{zellner}, prior.models = "User", priorprobs = c({SIZES})', {"model_prior": f"size:{SIZES}"}),
    ]
    return Peer(program, cases)


def bas() -> Peer:
    program = """
    fit <- bas.lm({formula}, d, {arguments})
    free <- !(seq_along(fit$namesx) %in% fit$include.always) & fit$namesx != "fc" | fit$namesx == "fc" & !whole
    give("inclusion", fit$probne0[free])
    try(silent = TRUE, {{
        averaged <- coef(fit); give("mean", averaged$postmean[-1]); give("sd", averaged$postsd[-1])
        predicted <- predict(fit, new, se.fit = TRUE); give("fit", predicted$fit); give("spread", predicted$se.bma.pred)
    }})
    """
    flat, zellner, sds = "modelprior = uniform()", 'prior = "g-prior"', ("sd", "spread")
    priors = {
        '"g-prior"': {},
        '"g-prior", alpha = 10': {"g": 10},
        '"JZS"': {"prior": "zellner-siow"},
        '"hyper-g"': {"prior": "hyper-g"},
        '"hyper-g", alpha = 4': {"prior": "hyper-g:4"},
        '"EB-local"': {"prior": "eb-local"},
        '"BIC"': {"prior": "bic"},
    }
    model_priors = {
        "beta.binomial(2, 5)": {"model_prior": "beta-binomial:2,5"},
        "Bernoulli(0.2)": {"model_prior": "bernoulli:0.2"},
        f"Bernoulli(c({CHANCES}))": {"model_prior": f"bernoulli:{CHANCES}"},
        "tr.beta.binomial(1, 1, 3)": {"model_prior": "beta-binomial", "max_size": 3},
    }
    cases = [Case(f"prior = {name}, {flat}", ours, loose=sds) for name, ours in priors.items()]
    cases += [Case(f"{zellner}, modelprior = {name}", ours, loose=sds) for name, ours in model_priors.items()]
    heredity, factor = "force.heredity = TRUE", "y ~ x1 + x2 + x3 + x4 + f"
    cases += [
        Case(f'prior = "hyper-g-n", {flat}', {"prior": "hyper-g-n"}, tolerance=None),
        # This leaves both priors at their defaults.
        Case("pivot = TRUE", {"prior": "zellner-siow", "model_prior": "beta-binomial"}, tolerance=None),
        Case(f"{zellner}, {flat}, weights = w", {"weights": "w"}, loose=sds),
        Case(f"{zellner}, {flat}, include.always = ~ x1", {"always": "x1"}, tolerance=None),
        Case(f"{zellner}, {flat}, {heredity}", {"heredity": True}, "y ~ x1 + x2 + x3 + x1:x2 + x1:x3", loose=sds),
        Case(f"{zellner}, {flat}, {heredity}", {}, factor, loose=sds),
        Case(f"{zellner}, {heredity}", {"model_prior": "beta-binomial"}, factor, tolerance=None),
        Case(f"{zellner}, {flat}", {"formula": "y ~ x1 + x2 + x3 + x4 + fb + fc"}, factor, loose=sds),
    ]
    return Peer(program, cases)


def bas_glm() -> Peer:
    program = """
    fit <- bas.glm({formula}, data = d, method = "deterministic", {arguments})
    give("inclusion", fit$probne0[-1]); give("mean", coef(fit)$postmean[-1])
    """
    priors = {
        f"g.prior({N_OBS})": {},
        "hyper.g()": {"prior": "hyper-g"},
        f"hyper.g.n(n = {N_OBS})": {"prior": "hyper-g-n"},
        "robust()": {"prior": "robust"},
        "beta.prime()": {"prior": "beta-prime"},
        "EB.local()": {"prior": "eb-local"},
        "bic.prior()": {"prior": "bic"},
    }
    flat, counts, events = "modelprior = uniform()", "count ~ x1 + x2 + x3 + x4", "event ~ x1 + x2 + x3 + x4"
    poisson, fixed, differing = {"family": "poisson"}, f"betaprior = g.prior({N_OBS})", ("hyper.g()", "EB.local()")
    cases = [
        Case(
            f"family = {family}(), betaprior = {name}, {flat}",
            ours | {"family": family},
            formula,
            None if name in differing else 1e-6,
        )
        for family, formula in (("poisson", counts), ("binomial", events))
        for name, ours in priors.items()
    ]
    cases += [
        Case(f"family = poisson(), {fixed}, offset = log(w), {flat}", poisson | {"offset": "log(w)"}, counts),
        Case(f"family = poisson(), {fixed}", poisson | {"model_prior": "beta-binomial"}, counts),
        Case(f"family = poisson(), betaprior = intrinsic(), {flat}", poisson | {"prior": "intrinsic"}, counts, None),
        Case(f"family = poisson(), {flat}", poisson | {"prior": "beta-prime"}, counts, None),
    ]
    return Peer(program, cases)


def bms() -> Peer:
    program = """
    fit <- bms(model.frame({formula}, d), mcmc = "enumerate", user.int = FALSE, {arguments})
    table <- coef(fit, order.by.pip = FALSE); free <- !(rownames(table) %in% fixed)
    give("inclusion", table[free, 1]); give("mean", table[, 2]); give("sd", table[, 3])
    rows <- model.frame({formula}, new)[, -1]
    give("fit", predict(fit, rows))
    """
    flat = 'mprior = "uniform"'
    priors = {
        '"UIP"': {},
        '"BRIC"': {"g": "bric"},
        '"RIC"': {"g": "ric"},
        "10": {"g": 10},
        '"HQ"': {"g": math.log(N_OBS) ** 3},
        '"EBL"': {"prior": "eb-local"},
        '"hyper=3"': {"prior": "hyper-g"},
        '"hyper=UIP"': {"prior": f"hyper-g:{2 + 2 / N_OBS}"},
    }
    model_priors = {
        '"random"': "beta-binomial",
        '"random", mprior.size = 2': f"beta-binomial:1,{(N_TERMS - 2) / 2}",
        '"fixed", mprior.size = 2': f"bernoulli:{2 / N_TERMS}",
        f'"customk", mprior.size = c({SIZES})': f"size:{SIZES}",
        f'"pip", mprior.size = c({CHANCES})': f"bernoulli:{CHANCES}",
    }
    cases = [Case(f"g = {name}, {flat}", ours, loose=("sd",) * ("hyper" in name)) for name, ours in priors.items()]
    cases += [Case(f"mprior = {name}", {"model_prior": ours}) for name, ours in model_priors.items()]
    cases += [Case(f'{flat}, fixed.reg = "x1"', {"always": "x1"}, tolerance=None)]
    return Peer(program, cases)


PEERS = {"BayesVarSel": bayesvarsel, "BAS": bas, "bas.glm": bas_glm, "BMS": bms}


def _package(peer: str) -> str:
    return "BAS" if peer == "bas.glm" else peer


def problem() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit and five new ones, with a factor `f`, its indicators, weights `w`, and other responses."""
    frame, random = simulated(N_OBS + 5, N_TERMS, 3, 0.4, 0.3), np.random.default_rng(2)
    levels = random.choice(list("abc"), len(frame))
    frame = frame.assign(f=levels, fb=1.0 * (levels == "b"), fc=1.0 * (levels == "c"))
    frame["y"] += 0.6 * frame["fb"] + 0.3 * frame["x1"] * frame["x2"]
    frame["w"] = [*random.uniform(0.5, 2, N_OBS), *[1.0] * 5]
    frame["count"], frame["event"] = random.poisson(np.exp(frame["y"] / 2)), 1 * (random.logistic(frame["y"]) > 0)
    return frame[:N_OBS], frame[N_OBS:]


def our_values(case: Case, frame: pd.DataFrame, new: pd.DataFrame) -> dict[str, Any]:
    result = mpibvs.exact(frame, **{"formula": case.formula, **case.ours}, ranks=1, progress=False, coefficients=True)
    slopes, predicted = result.coefficients[1:], result.predict(new)
    values = (result.inclusion, slopes["mean"], slopes["sd"], predicted["mean"], predicted["sd"])
    return {name: series.to_numpy() for name, series in zip(QUANTITIES, values, strict=True)}


def r_blocks(peer: Peer) -> Iterator[str]:
    for number, case in enumerate(peer.cases):
        yield f'give <- function(quantity, values) emit(paste0(quantity, "{number}"), values)'
        yield f'fixed <- "{case.ours.get("always", "")}"; whole <- {str("formula" not in case.ours).upper()}'
        yield peer.program.format(formula=case.formula, arguments=case.theirs)


def check(package: str) -> bool:
    peer, (frame, new) = PEERS[package](), problem()
    theirs, rows, agreed = run_r(_package(package), "\n".join(r_blocks(peer)), d=frame, new=new), [], True
    shown = [name for name in QUANTITIES if f"{name}0" in theirs]
    for number, case in enumerate(peer.cases):
        ours = our_values(case, frame, new)
        gaps = {name: np.abs(ours[name] - theirs.get(f"{name}{number}", np.nan)).max() for name in shown}
        within = case.tolerance is None or all(gaps[name] <= case.tolerance for name in shown if name not in case.loose)
        agrees = "agrees but for the sds" if case.loose else "agrees"
        verdict = agrees if within else "DISAGREES"
        if case.tolerance is None:
            verdict = "known to differ"
        call = case.theirs if case.formula == PLAIN else f"{case.formula}, {case.theirs}"
        keywords = ", ".join(f"{name}={value!r}" for name, value in case.ours.items())
        rows.append(
            [f"`{call}`", f"`{keywords}`" if keywords else "", *(f"{gap:.0e}" for gap in gaps.values()), verdict]
        )
        agreed &= within
    print_table(
        f"{package}: the largest absolute differences", [package, "mpibvs", *map(QUANTITIES.get, shown), ""], rows
    )
    return agreed


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("packages", nargs="*", metavar="PACKAGE", help=f"any of {', '.join(PEERS)}; by default all")
    packages = parser.parse_args().packages or list(PEERS)
    if name := min(set(packages) - set(PEERS), default=None):
        parser.error(f"there is no peer '{name}'; choose from {', '.join(PEERS)}")
    warnings.simplefilter("ignore")
    print_machine()
    verdicts = [check(package) for package in packages if has_peer(_package(package))]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
