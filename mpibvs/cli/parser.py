"""The commands and their flags. It imports nothing heavy, so that --help is instant.

The flags of the four analyses are made from the fields in `settings.py`, which also checks their values. The other
commands have few flags, and those are declared here. Parsing gives an `action`, the name of a function in `actions.py`.
"""

import argparse
import re
import shlex
from collections.abc import Iterable
from dataclasses import Field, fields
from typing import Any, NoReturn

from mpibvs.data.tables.options import ReadOptions
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.notes import Note, NoteCode
from mpibvs.report.progress import Voice
from mpibvs.settings import COMMANDS, LEVEL, about, flag
from mpibvs.version import __version__

_USUAL_ROWS = 10  # of top models in a summary
_STYLE: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
_WEATHER = "pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility"
# Each command's summary, and then its examples.
_HELP = {
    "exact": (
        "enumerate every model",
        "exact la-ozone --response ozone --out fit.nc",
        f"exact la-ozone --response ozone --quadratic --columns {_WEATHER}",
        "exact data.csv --formula 'y ~ a*b + C(f)' --heredity --prior robust",
    ),
    "sample": (
        "estimate the posterior, with error bars, where models are too many",
        "sample la-ozone --response ozone --quadratic --target-se 0.005 --seed 1",
        "sample study.bed --phenotype people.csv --response trait --always age",
    ),
    "compare": (
        "the paper's experiment: replicates of each sampler, side by side",
        "compare la-ozone --response ozone --exact fit.nc",
    ),
    "best": (
        "the proven top models, without visiting all",
        "best la-ozone --response ozone --quadratic --top 10 --time-limit 60",
    ),
    "merge": ("join the shards of one enumeration", "merge part-*.nc --out fit.nc"),
    "show": ("print a saved result", "show fit.nc --rows 30"),
    "predict": ("model-averaged predictions, as CSV", "predict fit.nc new.csv --level 0.9"),
    "draws": ("posterior draws of the coefficients, as CSV", "draws fit.nc --count 1000 --seed 1"),
    "report": ("write one self-contained HTML page", "report fit.nc --out fit.html"),
    "plot": ("write a figure as PNG, SVG or PDF", "plot fit.nc --figure inclusion --out inclusion.pdf"),
    "export": ("write a table as CSV or LaTeX", "export fit.nc --table coefficients --out coefficients.tex"),
    "doctor": ("show the MPI library, launcher, ranks, vector width and cache folder", "doctor"),
}


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are our own errors, and which suggests the flag that a slip may have meant."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -99,-999 is a value and no flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.", code=ErrorCode.SETTING)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            hint = suggestion(unknown[0].partition("=")[0], self._option_string_actions)
            raise InputError(
                f"`{self.prog}` does not take '{unknown[0]}'.{hint} See `{self.prog} --help`.", code=ErrorCode.SETTING
            )
        return options, unknown


class _Listed(argparse.Action):
    """A later value replaces an earlier one, as for any flag. With a list the user may well have meant both."""

    given: tuple[str, ...] = ()  # every value of this flag so far

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        self.given = (values,) if earlier is None else (*self.given, values)
        if earlier not in (None, values):
            text = f"Only the last {option_string} counts, so '{earlier}' is not used. {self._cure(option_string)}"
            Voice(progress=False).note(Note(NoteCode.SETTING, text))
        setattr(namespace, self.dest, values)

    def _cure(self, option_string: str | None) -> str:
        lists = list(dict.fromkeys(self.given))
        which = "both" if len(lists) == 2 else "all"
        if any(one.lstrip().startswith("~") for one in lists):  # a formula takes no commas
            return f"For {which}, give all the terms to one {option_string}."
        return f"For {which}, write {option_string} {shlex.quote(','.join(lists))}."


def _argument_options(setting: Field[Any]) -> dict[str, Any]:
    """The keywords of `add_argument`. A flag that is not given is left out, so `settings.py` supplies its default."""
    rules = about(setting)
    help_text = rules.help.replace("%", "%%")
    if setting.default and rules.kind is not bool:
        help_text += f" (default {setting.default})"
    options: dict[str, Any] = {"help": help_text, "default": argparse.SUPPRESS}

    if rules.kind is bool:
        # A switch that may be on by default also needs its negative, such as --no-swaps.
        options["action"] = "store_true" if setting.default is False else argparse.BooleanOptionalAction
        return options
    options["metavar"] = "|".join(rules.choices) or rules.metavar or None
    options["type"] = rules.parsed_as
    if rules.repeated:
        options["action"] = "append"
    elif rules.listed:
        options["action"] = _Listed
    return options


def _add_settings(parser: argparse.ArgumentParser, settings: Iterable[Field[Any]]) -> None:
    """Add a flag for each setting, under the heading of its section."""
    sections: dict[str, Any] = {}
    for setting in settings:
        title = about(setting).section
        if title not in sections:
            sections[title] = parser.add_argument_group(title)
        sections[title].add_argument(flag(setting.name), **_argument_options(setting))


def _add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.nc", help="a result saved with --out")


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")


def _add_summary(parser: argparse.ArgumentParser) -> None:
    """The flags of a command that prints a summary."""
    _add_json(parser)
    parser.add_argument(
        "--rows", type=int, default=_USUAL_ROWS, metavar="N", help=f"top models to print (default {_USUAL_ROWS})"
    )


def _add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=float, metavar="P", help="of the coefficients' credible intervals")


def _add_showing(parser: argparse.ArgumentParser) -> None:
    """The flags that choose what is shown of a finished result."""
    _add_level(parser)
    parser.add_argument("--model", metavar="A,B", help="show one model too: hpm, mpm, or its terms")


def _for_analysis(parser: argparse.ArgumentParser, command: str) -> None:
    parser.usage = f"mpibvs {command} DATA (--response Y | --formula FORMULA) [options]"
    parser.add_argument("data", metavar="DATA", help="a file, - for standard input, or la-ozone")
    _add_settings(parser, COMMANDS[command].keywords())
    _add_summary(parser)


def _for_merge(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shards", nargs="+", metavar="SHARD.nc")
    parser.add_argument("--out", metavar="FILE.nc", help="save the result, as `exact` does")
    _add_summary(parser)
    _add_showing(parser)


def _for_show(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    _add_summary(parser)
    _add_showing(parser)


def _for_predict(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    parser.add_argument("new", metavar="NEW", help="a file of new rows, or - for standard input")
    parser.add_argument("--level", type=float, default=LEVEL, help=f"of the interval (default {LEVEL})")
    parser.add_argument(
        "--interval", choices=("response", "mean"), help="for a new response (the default, if it is normal) or its mean"
    )
    parser.add_argument(
        "--model", default="average", metavar="A,B", help="average (the default), hpm, mpm, or one model's terms"
    )
    _add_settings(parser, fields(ReadOptions))


def _for_draws(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    parser.add_argument("--count", type=int, metavar="N", help="by default all that are stored")
    parser.add_argument("--seed", type=int, metavar="S")
    parser.add_argument("--models", action="store_true", help="the models, as zeros and ones, in place of coefficients")


def _for_report(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    _add_showing(parser)
    parser.add_argument("--out", required=True, metavar="FILE.html")


def _for_plot(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    _add_level(parser)
    parser.add_argument("--figure", metavar="NAME", help="by default the main one; a wrong name lists them")
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .png, .svg or .pdf")


def _for_export(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    _add_showing(parser)
    parser.add_argument("--table", metavar="NAME", help="by default the main one; a wrong name lists them")
    parser.add_argument("--out", metavar="FILE", help="ending in .csv or .tex; by default CSV on standard output")


# What adds the flags of each command that is no analysis.
_OTHER_COMMANDS = {
    "merge": _for_merge,
    "show": _for_show,
    "predict": _for_predict,
    "draws": _for_draws,
    "report": _for_report,
    "plot": _for_plot,
    "export": _for_export,
    "doctor": _add_json,
}


def _epilog(examples: Iterable[str]) -> str:
    return "examples:\n" + "".join(f"  mpibvs {example}\n" for example in examples)


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    first_examples = [_HELP[name][1] for name in ("exact", "sample", "report")]
    parser = _Parser(
        "mpibvs",
        description="Bayesian variable selection for regression, from a laptop to an MPI cluster.",
        epilog=_epilog(first_examples),
        **_STYLE,
    )
    parser.add_argument("--version", action="version", version=f"mpibvs {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (summary, *examples) in _HELP.items():
        sentence = summary[0].upper() + summary[1:] + "."
        command = commands.add_parser(name, help=summary, description=sentence, epilog=_epilog(examples), **_STYLE)
        if name in COMMANDS:
            command.set_defaults(action="analyse", command=name)
            _for_analysis(command, name)
        else:
            command.set_defaults(action=name)
            _OTHER_COMMANDS[name](command)
    return parser
