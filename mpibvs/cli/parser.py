"""The commands and their flags. It imports nothing heavy, so that --help is instant."""

import argparse
import re
import shlex
from dataclasses import Field, fields
from typing import Any, NoReturn

from mpibvs.data.tables.options import ReadOptions
from mpibvs.errors import InputError, suggestion
from mpibvs.report.progress import Voice
from mpibvs.settings import COMMANDS, flag
from mpibvs.version import __version__

_WEATHER = "pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility"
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
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -99,-999 is a value and no flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            hint = suggestion(unknown[0].partition("=")[0], self._option_string_actions)
            raise InputError(f"`{self.prog}` does not take '{unknown[0]}'.{hint} See `{self.prog} --help`.")
        return options, unknown


class _Listed(argparse.Action):
    """A later value replaces an earlier one, as for any flag. With a list the user may well have meant both."""

    given: tuple[str, ...] = ()

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        self.given = (values,) if earlier is None else (*self.given, values)
        if earlier not in (None, values):
            Voice(progress=False).note(
                f"Only the last {option_string} counts, so '{earlier}' is not used. {self._cure(option_string)}"
            )
        setattr(namespace, self.dest, values)

    def _cure(self, option_string: str | None) -> str:
        lists = list(dict.fromkeys(self.given))
        which = "both" if len(lists) == 2 else "all"
        if any(one.lstrip().startswith("~") for one in lists):  # a formula takes no commas
            return f"For {which}, give all the terms to one {option_string}."
        return f"For {which}, write {option_string} {shlex.quote(','.join(lists))}."


def _add_settings(parser: argparse.ArgumentParser, settings: list[Field[Any]]) -> None:
    groups: dict[str, Any] = {}
    for setting in settings:
        about, default = setting.metadata, setting.default
        title = about.get("group", "reading the file")
        group = groups[title] = groups.get(title) or parser.add_argument_group(title)
        shown = f" (default {default})" if default and default is not True else ""
        options: dict[str, Any] = {"help": about["help"].replace("%", "%%") + shown, "default": argparse.SUPPRESS}
        if about.get("kind") is bool:
            options["action"] = "store_true" if default is False else argparse.BooleanOptionalAction
        else:
            options["metavar"] = "|".join(about.get("choices", ())) or about.get("metavar") or None
            options["type"] = int if about.get("whole") else str
            options["action"] = "append" if about.get("repeated") else _Listed if about.get("listed") else "store"
        group.add_argument(flag(setting.name), **options)


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser(
        "mpibvs",
        description="Bayesian variable selection for regression, from a laptop to an MPI cluster.",
        epilog="examples:\n" + "".join(f"  mpibvs {_HELP[name][1]}\n" for name in ("exact", "sample", "report")),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"mpibvs {__version__}")
    commands, sub = parser.add_subparsers(title="commands", metavar="COMMAND", required=True), {}
    for name, (summary, *examples) in _HELP.items():
        epilog = "examples:\n" + "".join(f"  mpibvs {example}\n" for example in examples)
        sub[name] = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + ".", epilog=epilog, **style
        )
        sub[name].set_defaults(**{"action": "analyse", "command": name} if name in COMMANDS else {"action": name})
    for name, settings in COMMANDS.items():
        sub[name].usage = f"mpibvs {name} DATA (--response Y | --formula FORMULA) [options]"
        sub[name].add_argument("data", metavar="DATA", help="a file, - for standard input, or la-ozone")
        _add_settings(sub[name], settings.keywords())
    sub["merge"].add_argument("shards", nargs="+", metavar="SHARD.nc")
    sub["merge"].add_argument("--out", metavar="FILE.nc", help="save the result, as `exact` does")
    for name in ("show", "predict", "draws", "report", "plot", "export"):
        sub[name].add_argument("result", metavar="RESULT.nc", help="a result saved with --out")
    for name in (*COMMANDS, "merge", "show", "doctor"):
        sub[name].add_argument("--json", action="store_true", help="print JSON in place of tables")
    for name in (*COMMANDS, "merge", "show"):
        sub[name].add_argument("--rows", type=int, default=10, metavar="N", help="top models to print (default 10)")
    sub["predict"].add_argument("new", metavar="NEW", help="a file of new rows, or - for standard input")
    sub["predict"].add_argument("--level", type=float, default=0.95, help="of the interval (default 0.95)")
    sub["predict"].add_argument(
        "--interval", choices=("response", "mean"), help="for a new response (the default, if it is normal) or its mean"
    )
    sub["predict"].add_argument(
        "--model", default="average", metavar="A,B", help="average (the default), hpm, mpm, or one model's terms"
    )
    for name in ("merge", "show", "report", "plot", "export"):
        sub[name].add_argument("--level", type=float, metavar="P", help="of the coefficients' credible intervals")
    for name in ("merge", "show", "report", "export"):
        sub[name].add_argument("--model", metavar="A,B", help="show one model too: hpm, mpm, or its terms")
    _add_settings(sub["predict"], list(fields(ReadOptions)))
    sub["draws"].add_argument("--count", type=int, metavar="N", help="by default all that are stored")
    sub["draws"].add_argument("--seed", type=int, metavar="S")
    sub["draws"].add_argument(
        "--models", action="store_true", help="the models, as zeros and ones, in place of coefficients"
    )
    sub["report"].add_argument("--out", required=True, metavar="FILE.html")
    sub["plot"].add_argument("--figure", metavar="NAME", help="by default the main one; a wrong name lists them")
    sub["plot"].add_argument("--out", required=True, metavar="FILE", help="ending in .png, .svg or .pdf")
    sub["export"].add_argument("--table", metavar="NAME", help="by default the main one; a wrong name lists them")
    sub["export"].add_argument(
        "--out", metavar="FILE", help="ending in .csv or .tex; by default CSV on standard output"
    )
    return parser
