"""A record to a result file and back. What older releases wrote is converted as it is read.

The arrays become netCDF variables (`layouts.py`). The facts, the settings and the study (`studies.py`) become JSON in
attributes, the last under its released name `subject`. The other attributes repeat a few facts for other programs.
"""

import json
import os
from typing import Any

from mpibvs.notes import NoteCode
from mpibvs.results.record import KINDS, Record
from mpibvs.results.stored import layouts, netcdf, studies


def content_of(record: Record) -> netcdf.Content:
    study = record.study
    tree, arrays = studies.to_stored(study)
    attributes = {
        "title": f"Bayesian variable selection for {study.likelihood.labels.regression} regression",
        "kind": record.kind,
        "mpibvs_version": record.version,
        "data_fingerprint": study.design.fingerprint,
        "n_obs": record.n_obs,
        "prior": study.prior.label,
        "model_prior": study.models.label,
        **{name: value for name, value in record.facts.items() if name.startswith("log10_") and value is not None},
        "settings": netcdf.as_json(record.settings),
        "facts": netcdf.as_json({name: value for name, value in record.facts.items() if name != "settings"}),
        "subject": netcdf.as_json(tree),
    }
    return netcdf.Content(attributes, layouts.to_stored(record) | arrays, record.coordinates(record.lists_all))


def save(record: Record, path: str | os.PathLike[str]) -> None:
    netcdf.write(path, content_of(record))


def _recovered_code(note: str, facts: dict[str, Any]) -> str:
    """For a file without codes, which repeats a note's text among its cautions or its unsettled ones."""
    for kind, caution in facts.get("cautions", {}).items():
        if note in caution:
            return kind
    return NoteCode.UNSETTLED.value if note in facts.get("unsettled", ()) else NoteCode.UNKNOWN.value


def _record(content: netcdf.Content) -> Record:
    attributes, arrays, labels = content
    if attributes["kind"] not in KINDS:
        raise ValueError
    study = studies.from_stored(json.loads(attributes["subject"]), arrays, labels.get("candidate"))
    held, of_candidates = layouts.from_stored(study, arrays)
    if "top_included" in held and "top_r_squared" not in held:  # format 1 may lack it
        held["top_r_squared"] = study.posterior.r_squared(study.posterior.unexplained(held["top_included"]))

    facts = json.loads(attributes["facts"]) | {"settings": json.loads(attributes["settings"])}
    if "note_codes" not in facts:
        facts["note_codes"] = [_recovered_code(note, facts) for note in facts["notes"]]
    version = attributes["mpibvs_version"]
    return Record(study, held, facts, version, kind=attributes["kind"], candidate_arrays=of_candidates)


def load(path: str | os.PathLike[str]) -> Record:
    content = netcdf.read(path)
    try:
        return _record(content)
    except (KeyError, TypeError, ValueError):
        raise netcdf.damaged(path) from None
