"""A record to a result file and back."""

import json
import os

from mpibvs.likelihoods.study import Study
from mpibvs.model.refit import rss_ratios
from mpibvs.results.record import KINDS, Record
from mpibvs.results.stored import netcdf


def content_of(record: Record) -> netcdf.Content:
    tree, arrays = record.study.to_tree()
    kind = "generalised linear" if record.study.design.observed else "linear"
    attributes = {
        "title": f"Bayesian variable selection for {kind} regression",
        "kind": record.kind,
        "mpibvs_version": record.version,
        "data_fingerprint": record.study.design.fingerprint,
        "n_obs": record.n_obs,
        "prior": record.study.prior.label,
        "model_prior": record.study.models.label,
        **{name: value for name, value in record.facts.items() if name.startswith("log10_") and value is not None},
        "settings": netcdf.as_json(record.settings),
        "facts": netcdf.as_json({name: value for name, value in record.facts.items() if name != "settings"}),
        "subject": netcdf.as_json(tree),
    }
    return netcdf.Content(attributes, record.arrays | arrays, record.coordinates(bool(record.study.design.whole)))


def save(record: Record, path: str | os.PathLike[str]) -> None:
    netcdf.write(path, content_of(record))


def load(path: str | os.PathLike[str]) -> Record:
    attributes, arrays, labels = netcdf.read(path)
    try:
        if attributes["kind"] not in KINDS:
            raise ValueError
        study = Study.from_tree(json.loads(attributes["subject"]), arrays, labels.get("candidate"))
        if "top_included" in arrays and "top_r_squared" not in arrays:  # format 1 may lack it
            arrays["top_r_squared"] = study.r_squared(rss_ratios(study.problem, arrays["top_included"]))
        facts = json.loads(attributes["facts"]) | {"settings": json.loads(attributes["settings"])}
        return Record(study, arrays, facts, attributes["mpibvs_version"], kind=attributes["kind"])
    except (KeyError, TypeError, ValueError):
        raise netcdf.damaged(path) from None
