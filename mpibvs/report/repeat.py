"""The command and the Python call that repeat a run."""

import shlex
from typing import Any

from mpibvs.results.record import Record
from mpibvs.settings import flag

_FRAME, _PIPE = "data frame", "standard input"


def _job(result: Record) -> tuple[str, dict[str, Any]]:
    """The recorded settings leave out how a job was run, which for two kinds is what they are."""
    facts, settings = result.facts, dict(result.settings)
    if result.kind == "dry-run":
        return facts["command"], settings | {"dry_run": True, "ranks": facts["ranks"]}
    if result.kind == "shard":
        return "exact", settings | {"shard": f"{facts['shard']}/{facts['shards']}", "out": f"part-{facts['shard']}.nc"}
    return result.kind, settings


def _words(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if isinstance(value, dict):
        return [word for key, part in value.items() for word in _words(name, f"{key}={','.join(part)}")]
    text = ",".join(value) if isinstance(value, list) else str(value)
    return [f"{flag(name)}={text}"] if text.startswith("-") else [flag(name), text]


def command(result: Record) -> str | None:
    """None where only Python can say it: for a data frame, or a name with a comma or a control character."""
    (action, settings), source = _job(result), result.study.design.source
    listed = [part for value in settings.values() if isinstance(value, list) for part in value]
    listed += [part for members in settings.get("group", {}).values() if members[1:] for part in members]
    data = "-" if source == _PIPE else f"./{source}" if source.startswith("-") else source
    words = ["mpibvs", action, data, *(word for item in settings.items() for word in _words(*item))]
    if source == _FRAME or any("," in part for part in listed) or not all(map(str.isprintable, words)):
        return None
    return shlex.join(words)


def call(result: Record) -> str:
    (action, settings), source = _job(result), result.study.design.source
    data = "data" if source == _FRAME else repr("-" if source == _PIPE else source)
    return f"mpibvs.{action}({', '.join([data, *(f'{name}={value!r}' for name, value in settings.items())])})"


def unrecorded(result: Record) -> list[str]:
    """Sentences on what was given as an object, which neither form can hold."""
    settings, arrays = result.settings, result.held_arrays
    described = result.study.likelihood.describe()
    missing = {
        **{f"the {name}, as `{name}`": name in described and name not in settings for name in ("trials", "offset")},
        "the response, as the second argument": not {"response", "formula"} & settings.keys(),
        "the weights, as `weights`": bool(result.study.design.weights) and "weights" not in settings,
        "the frequencies, as `frequency`": bool(result.study.design.frequency) and "frequency" not in settings,
        "the exact result, as `exact`": "exact_hpm" in arrays and "exact" not in settings,
        "the Gibbs result, as `gibbs`": result.kind == "best"
        and "top_probability" in arrays
        and "gibbs" not in settings,
    }
    return [f"Add {what}: the run was given it as a Python object." for what, absent in missing.items() if absent]
