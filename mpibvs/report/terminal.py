"""A result as plain text."""

from mpibvs.results.result import Result


def render(result: Result, rows: int = 10) -> str:
    return "\n".join(f"{name}: {value}" for name, value in result.facts.items() if name != "tally")
