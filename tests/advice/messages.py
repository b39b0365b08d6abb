"""The package's messages, read from its source. A message is a string, or an f-string, that is no docstring."""

import ast
import re
from pathlib import Path
from typing import NamedTuple

from advice.following import FLAG

ROOT = Path(__file__).resolve().parents[2]

_VERBS = (
    "Add|Allow|Ask|Call|Centre|Change|Choose|Compare|Convert|Copy|Correct|Delete|Download|Drop|End|Fetch|Finish|Fit|"
    "Free|Give|Install|Join|Keep|Leave|Lower|Make|Mend|Move|Name|Part|Predict|Put|Raise|Remove|Rename|Repeat|Rescale|"
    "Run|Save|Set|Sort|Take|Turn|Unpack|Use|Write"
)
_IMPERATIVE = re.compile(rf"(^ ?|[.?:] )({_VERBS}) |[,;] (give|write|use|add|drop|set|put) ")
_HINT = re.compile(r"Did you mean|Choose from| write | helps\b| in its place |in place of %in%|, as in |, such as -")
_VALUE = "\N{HORIZONTAL ELLIPSIS}"  # stands for what an f-string fills in


class Message(NamedTuple):
    path: str
    line: int
    text: str

    def __str__(self):
        return f"{self.path}:{self.line}: {self.text}"

    @property
    def recommends(self):
        """Whether it is a phrase that names a flag, or tells the user to do something."""
        return " " in self.text.strip() and any(sign.search(self.text) for sign in (FLAG, _IMPERATIVE, _HINT))

    def is_in(self, said):
        """Whether these words, with any values filled in, are part of what was said."""
        position = 0
        for part in re.split(rf"{_VALUE}|\{{\w*\}}", self.text):
            position = said.find(part, position)
            if position < 0:
                return False
            position += len(part)
        return True


def _strings(node):
    """Each string under a node, with its line."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return  # a docstring
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    elif isinstance(node, ast.JoinedStr):
        yield node.lineno, "".join(part.value if isinstance(part, ast.Constant) else _VALUE for part in node.values)
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                yield from _strings(part.value)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _strings(child)


def messages_of(source, path):
    return [Message(path, line, text) for line, text in _strings(ast.parse(source))]


def all_messages():
    return [
        message
        for path in sorted((ROOT / "mpibvs").rglob("*.py"))
        for message in messages_of(path.read_text(encoding="utf-8"), path.relative_to(ROOT).as_posix())
    ]
