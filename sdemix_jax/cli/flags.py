"""The command line's flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..model.catalogue import ALIASES, FAMILY_NAMES, NAMES

READING = (
    "subject time value clock layout duplicates dayfirst date_format decimal separator encoding "
    "sheet frame_length pixel_size exclude missing join limits censored event "
    "competing measured doses exposure trials weights"
).split()
PRIOR = "mean mean_scale dof scale weight_variance max_components".split()
_SWITCH = argparse.BooleanOptionalAction
_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sdemix: {message}. See '{self.prog} --help'.\n")


def _sde_name(text: str) -> str:
    name = text.lower().replace("-", "_")
    return ALIASES.get(name, name)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _sde_names(text: str) -> list[str]:
    return [_sde_name(name) for name in names(text)]


def noise(text: str) -> float | str:
    return text if text == "estimate" else float(text)


def origin(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def knots(text: str) -> list[float]:
    return [] if text.strip().lower() == "none" else list(map(float, names(text)))


def limit(text: str) -> float | None:
    return None if text.strip().lower() == "none" else float(text)


def family(text: str) -> tuple[str, str]:
    """A column, which may be empty, and its family."""
    column, _, name = text.rpartition("=")
    if (name := name.lower().replace("-", "_")) not in FAMILY_NAMES:
        known = ", ".join(FAMILY_NAMES)
        raise argparse.ArgumentTypeError(f"invalid choice: {name!r} (choose from {known})")
    return column, name


class _ForAllOrByColumn(argparse.Action):
    """A flag that is given once for all values, or once for each of some columns."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        column, value = self.split(values)
        if (before := getattr(namespace, self.dest)) and isinstance(before, dict) != bool(column):
            parser.error(f"give {flag} for all values, or for each by its column, and not both")
        setattr(namespace, self.dest, {**(before or {}), column: value} if column else value)

    def split(self, values: Any) -> tuple[str, Any]:
        return values


class _Limits(_ForAllOrByColumn):
    def split(self, values: Any) -> tuple[str, Any]:
        column, _, low = values[0].rpartition("=")
        try:
            return column, (limit(low), limit(values[1]))
        except ValueError:
            raise argparse.ArgumentError(self, f"invalid limit in {' '.join(values)!r}") from None


def condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COLUMN=VALUE")
    return column, value


def adjustment(text: str) -> list[tuple[str, str]]:
    """Pairs of a target and a column."""
    target, columns = text.split("=", 1) if "=" in text else ("value", text)
    if not names(columns):
        raise argparse.ArgumentTypeError(f"{text!r} names no column")
    return [(target.strip(), name) for name in names(columns)]


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="text, Excel, Parquet, SPSS, Stata or SAS; or a folder of them",
    )

    add = command.add_argument_group("reading (found from the file when left out)").add_argument
    for role in ("subject", "time"):
        add(f"--{role}", metavar="COLUMN", help=f"the column that holds the {role}")
    add(
        "--value",
        action="append",
        metavar="COLUMN",
        help="the column that holds the value; repeat it for a state with several coordinates",
    )
    add("--frame-length", type=float, help="the time that one unit of the time column stands for")
    add("--pixel-size", type=float, help="the length that one unit of the values stands for")
    add(
        "--clock",
        choices=["days", "steps"],
        help="dates as elapsed days (default), or counted as trading days",
    )
    add("--layout", choices=["long", "wide"], help="a row per observation, or a column per subject")
    add(
        "--duplicates",
        choices=["error", "mean", "first", "last"],
        help="for two values at one time",
    )
    add("--dayfirst", action=_SWITCH, help="whether 01/02/2024 is in February")
    add("--date-format", metavar="FORMAT", help="such as %%d.%%m.%%Y")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--separator", metavar="CHARACTER", help="between cells")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="of a workbook")
    add(
        "--where",
        type=condition,
        action="append",
        metavar="COLUMN=VALUE",
        help="keep the rows that match; repeat it for more values or columns",
    )
    add("--exclude", action="append", metavar="COLUMN", help="leave it out; may be repeated")
    add(
        "--missing",
        action="append",
        metavar="CODE",
        help="stands for a missing value, such as -999 or '<*'; may be repeated",
    )
    add(
        "--measured",
        type=float,
        action="append",
        metavar="NUMBER",
        help="is a true value, though it looks like such a code; may be repeated",
    )
    add(
        "--limits",
        action=_Limits,
        nargs=2,
        metavar=("[COLUMN=]LOW", "HIGH"),
        help="of measurement, or none: a value at or beyond one is known only to be so",
    )
    add("--exposure", metavar="COLUMN", help="each count's time at risk")
    add("--trials", metavar="COLUMN", help="the attempts among which the values count successes")
    add("--weights", metavar="COLUMN", help="each subject's sampling weight")
    add("--censored", metavar="COLUMN", help="marks censored values; CENS and BLQ are used unasked")
    add("--doses", metavar="COLUMN", help="the amounts; those of AMT are used unasked")
    add("--no-doses", dest="doses", action="store_false", default=None, help="read no doses")
    add(
        "--event",
        nargs="+",
        metavar=("TIME STATUS", "CODE"),
        help="the columns of when follow-up ended, and whether by the event; then any codes for it",
    )
    add(
        "--competing",
        nargs="*",
        metavar="CODE",
        help="the statuses that rule the event out; alone, it says that all are mere censoring",
    )
    add(
        "--join", action=_SWITCH, help="whether a name in several files or spellings is one subject"
    )
    add(
        "--covariates",
        type=names,
        **_SEVERAL,
        metavar="COLUMN",
        help="columns that describe each subject, to compare between the groups",
    )
    add(
        "--varying",
        type=names,
        **_SEVERAL,
        metavar="COLUMN",
        help="covariates with a value at each point",
    )
    add(
        "--categories",
        type=names,
        **_SEVERAL,
        metavar="COLUMN",
        help="covariates whose numbers only name categories, such as sites",
    )


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="sdemix", description="Find the subpopulations in many time series.")
    top.add_argument("--version", action="version", version=f"sdemix {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit", help="fit the paths in a file", usage="sdemix fit FILE [FILE ...] [flags]"
    )
    demo = commands.add_parser("demo", help="fit a simulated trial with two groups")
    for command in (fit, demo):
        command.add_argument(
            "--out", type=Path, metavar="DIR", help="write the fit, CSV tables and report.html here"
        )
        command.add_argument(
            "--json", action="store_true", help="print the result as one JSON object"
        )
        command.add_argument("--seed", type=int, default=0, help="default 0")
        command.add_argument(
            "--no-cache",
            action="store_true",
            help="keep no compiled code between runs, and use none",
        )
    read = commands.add_parser(
        "read",
        help="show how a file is read, and fit nothing",
        usage="sdemix read FILE [FILE ...] [flags]",
    )
    for command in (fit, read):
        _add_reading(command)

    add = fit.add_argument_group("further questions").add_argument
    add(
        "--time-to",
        "--threshold",
        dest="threshold",
        type=float,
        metavar="VALUE",
        help="give each subject's chance and time of reaching this value",
    )
    add(
        "--horizon",
        type=float,
        help="for --time-to, from each last point (by default a typical path's length); and with "
        "--event, give each subject's risk within it",
    )
    add(
        "--direction",
        choices=["up", "down"],
        help="for --time-to; by default from the side of each first value",
    )

    add("--coordinate", metavar="COLUMN", help="for --time-to, if there are several values")

    add = fit.add_argument_group("the search for a model, without --sde").add_argument
    add("--sdes", type=_sde_names, metavar="NAME", help="try only these SDEs", **_SEVERAL)
    add(
        "--ignore",
        type=names,
        metavar="WHAT",
        help="what must not tell subjects apart: levels, drift, sigma or timing",
        **_SEVERAL,
    )

    add = fit.add_argument_group("the SDE").add_argument
    add(
        "--sde",
        type=_sde_name,
        choices=NAMES,
        metavar="NAME",
        help=f"{', '.join(NAMES)}; by default the whole model is chosen for you",
    )
    add(
        "--sigma",
        type=noise,
        metavar="SIGMA|estimate",
        help="0 for no wandering; if left out it is estimated, but for compartments 0",
    )
    add("--number", type=int, help="of compartments: 1 (default), 2 or 3")
    add("--oral", action="store_true", default=None, help="doses are absorbed from compartment 1")
    add("--gamma", type=float, help="the power in ckls; estimated if left out")
    add("--rate", type=float, help="a known rate that all subjects share, for ornstein_uhlenbeck")
    add(
        "--per-subject",
        action=_SWITCH,
        help="estimate sigma and gamma for each subject (default for ckls)",
    )
    add(
        "--random",
        type=names,
        **_SEVERAL,
        metavar="NAME",
        help="what differs between subjects: any of the SDE's effects, sigma, noise, start, "
        "and adjusted covariates that change over time",
    )
    add(
        "--stationary",
        action="store_true",
        default=None,
        help="each path starts in its own equilibrium",
    )
    add(
        "--origin",
        type=origin,
        metavar="TIME|first",
        help="when all paths begin, even if first seen later; or each at its own first time",
    )
    add("--euler", action="store_true", help="the paper's sums, for short steps with no noise")
    add(
        "--exact",
        action="store_true",
        help="the exact likelihood, for coarse steps of a linear SDE",
    )
    add("--filter", action="store_true", help="a Gaussian filter, for coarse steps of any SDE")
    add(
        "--noise",
        type=noise,
        metavar="SD|estimate",
        help="measurement noise; by default it is estimated if the paths show any",
    )
    add(
        "--family",
        type=family,
        action=_ForAllOrByColumn,
        metavar="[COLUMN=]NAME",
        help=f"{', '.join(FAMILY_NAMES)}; chosen for you, or with --sde normal",
    )
    add(
        "--predictors",
        type=names,
        **_SEVERAL,
        metavar="COLUMN",
        help="columns that describe each subject, for their odds ratios of membership",
    )
    add(
        "--adjust",
        type=adjustment,
        **_SEVERAL,
        metavar="[TARGET=]COLUMN",
        help="covariates that shift the value, or a TARGET such as slope or one value's "
        "column; they are read for you",
    )
    add("--joint", action=_SWITCH, default=True, help="whether events are modelled; on by default")
    add(
        "--check-all",
        action="store_true",
        help="check the model on all points, not at most a million",
    )

    add = fit.add_argument_group("with --sde curve (what is left out is chosen)").add_argument
    add(
        "--knots",
        type=knots,
        **_SEVERAL,
        metavar="TIME",
        help="the inner ones (for dates, days from the earliest), or none",
    )
    add("--degree", type=int, help="of the splines; default 3")
    add("--shapes", type=int, help="how many")
    add("--period", type=float, help="adds a cycle of this length")
    add("--log", action="store_true", default=None, help="a curve of the values' logarithms")
    add("--levels", action=_SWITCH, help="whether levels may tell subjects apart; on by default")
    add(
        "--timing",
        type=names,
        metavar="WHAT",
        help="each subject's own: shift, or shift,pace",
        **_SEVERAL,
    )
    add("--by-timing", action=_SWITCH, help="whether groups may differ in it alone; on by default")
    add("--reverts", action=_SWITCH, help="whether wandering is pulled back to the course")

    add = fit.add_argument_group("the fit").add_argument
    add(
        "--method",
        type=str.lower,
        choices=["ttmcmc", "nuts", "mle"],
        help="default ttmcmc, or mle with --components",
    )
    add(
        "--components",
        type=int,
        metavar="M",
        help="report this many classes, separate groups or not; nuts and mle otherwise go by BIC",
    )
    add(
        "--select-components",
        type=int,
        metavar="M",
        help="also compare 1 to M classes, by BIC, ICL and entropy, and plot each number",
    )
    add("--chains", type=int, help="default 4")
    add("--draws", type=int, help="per chain; by default ttmcmc runs until --tolerance is met")
    add("--warmup", type=int, help="steps discarded from each chain")
    add(
        "--tolerance",
        type=float,
        help="the Monte Carlo error wanted of P(M); default 0.005, or more if that takes long",
    )
    add("--moves", choices=["default", "paper"], help="of ttmcmc")
    add(
        "--merge",
        action=_SWITCH,
        help="for ttmcmc: merge like subjects, if there are thousands; on by default",
    )
    add("--target-accept", type=float, help="of nuts; default 0.9")
    add("--covariance", choices=["full", "diagonal", "equal"], help="for mle")
    add(
        "--fixed",
        action="append",
        metavar="EFFECT",
        help="for mle: an effect that all subjects share",
    )
    add("--starts", type=int, help="for mle")
    add("--sensitivity", action="store_true", help="for ttmcmc: also give P(M) under other priors")

    add = fit.add_argument_group(
        "the prior (what is left out keeps its unit-free default)"
    ).add_argument
    add(
        "--prior-mean",
        dest="mean",
        type=float,
        nargs="+",
        help="one number, or one for each effect",
    )
    add(
        "--mean-scale",
        type=float,
        help="the variance of a component's mean, in units of the effects' spread (default 60); "
        "with --dof, of its own covariance (default 10)",
    )
    add("--dof", type=float, help="of the inverse Wishart; with --scale, it fixes the prior")
    add(
        "--scale", type=float, nargs="+", help="of the inverse Wishart: one number, or its diagonal"
    )
    add("--weight-variance", type=float, help="of the weights' logits")
    add("--max-components", type=int, metavar="M", help="default 30")
    return top
