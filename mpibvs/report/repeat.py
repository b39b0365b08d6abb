"""The command and the Python call that repeat a run, for the end of the HTML page.

Both are rebuilt from the result's recorded settings. Those hold names and numbers, but not data that were given as
Python objects, so `unrecorded` tells the reader what to add.
"""

import shlex
from typing import Any

from mpibvs.origins import DATA_FRAME, STANDARD_INPUT
from mpibvs.results.record import Record
from mpibvs.settings import flag


def _job(result: Record) -> tuple[str, dict[str, Any]]:
    """The command's name and its settings. Those recorded leave out what made it a dry run or a shard."""
    facts = result.facts
    settings = dict(result.settings)
    if result.kind == "dry-run":
        return facts["command"], settings | {"dry_run": True, "ranks": facts["ranks"]}
    if result.kind == "shard":
        return "exact", settings | {"shard": f"{facts['shard']}/{facts['shards']}", "out": f"part-{facts['shard']}.nc"}
    return result.kind, settings


def _words(name: str, value: Any) -> list[str]:
    """One setting on the command line."""
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if isinstance(value, dict):
        return [word for key, part in value.items() for word in _words(name, f"{key}={','.join(part)}")]
    text = ",".join(value) if isinstance(value, list) else str(value)
    if text.startswith("-"):  # on its own it would be taken for a flag
        return [f"{flag(name)}={text}"]
    return [flag(name), text]


def _lists_a_comma(settings: dict[str, Any]) -> bool:
    """Whether a name in a list has a comma, at which the command line would split it."""
    lists = [value for value in settings.values() if isinstance(value, list)]
    lists += [members for members in settings.get("group", {}).values() if len(members) > 1]
    return any("," in name for names in lists for name in names)


def command(result: Record) -> str | None:
    """None where only Python can say it: for a data frame, or a name with a comma or a control character."""
    action, settings = _job(result)
    data = result.study.design.source
    if data == DATA_FRAME or _lists_a_comma(settings):
        return None
    if data == STANDARD_INPUT:
        data = "-"
    elif data.startswith("-"):
        data = f"./{data}"
    words = ["mpibvs", action, data]
    for name, value in settings.items():
        words += _words(name, value)
    return shlex.join(words) if all(word.isprintable() for word in words) else None


def call(result: Record) -> str:
    """The Python call, in which a data frame is the variable `data`."""
    action, settings = _job(result)
    source = result.study.design.source
    data = {DATA_FRAME: "data", STANDARD_INPUT: repr("-")}.get(source, repr(source))
    keywords = [f"{name}={value!r}" for name, value in settings.items()]
    return f"mpibvs.{action}({', '.join([data, *keywords])})"


def unrecorded(result: Record) -> list[str]:
    """Sentences on what was given as an object, which neither form can hold."""
    settings = result.settings
    arrays = result.held_arrays
    design = result.study.design
    described = result.study.likelihood.describe()
    objects = [
        f"the {name}, as `{name}`" for name in ("trials", "offset") if name in described and name not in settings
    ]
    if "response" not in settings and "formula" not in settings:
        objects.append("the response, as the second argument")
    if design.weights and "weights" not in settings:
        objects.append("the weights, as `weights`")
    if design.frequency and "frequency" not in settings:
        objects.append("the frequencies, as `frequency`")
    if "exact_hpm" in arrays and "exact" not in settings:
        objects.append("the exact result, as `exact`")
    if result.kind == "best" and "top_probability" in arrays and "gibbs" not in settings:
        objects.append("the Gibbs result, as `gibbs`")
    return [f"Add {what}: the run was given it as a Python object." for what in objects]
