"""Arguments and errors. Subcommands, and with them torch, load only once they are chosen."""

import argparse
import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..io.video.addresses import without_secrets
from .durations import Duration
from .outputs import MIN_SIZE, USUAL_OUTPUTS, VIDEO_OUTPUTS

INTERRUPTED = 130
_ALLOCATIONS_A_COLLECTION = 50_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_secrets(message))  # it may quote a misplaced address


def _add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="folder for the results"
    )
    _add_overwrite(parser)


def _add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the results of an earlier run"
    )


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1:
        raise argparse.ArgumentTypeError("give one character, 'tab' or 'space'")
    return text


def _outputs(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not set(names) <= VIDEO_OUTPUTS.keys():
        raise argparse.ArgumentTypeError(f"choose among {','.join(VIDEO_OUTPUTS)}")
    return names


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def _zone(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"([\w-]+)=(.+)", text)):
        raise argparse.ArgumentTypeError("give NAME=REGION, with letters, digits, - and _ in NAME")
    return found[1], found[2]


def _add_file(parser: argparse.ArgumentParser) -> None:
    formats = "CSV, .xlsx, .parquet or a folder of its parts, .npy, .npz, .pt, .mtx, .mat"
    purpose = f"{formats}, or - for standard input; rows are samples"
    parser.add_argument("file", type=Path, metavar="FILE", help=purpose)
    parser.add_argument("--key", help="which array or sheet, where the file holds several")
    table = parser.add_argument_group("tables (all detected unless given)")
    table.add_argument("--delimiter", type=_delimiter, help="one character, 'tab' or 'space'")
    table.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    table.add_argument("--encoding", help="such as cp1251")
    table.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row names the columns",
    )
    for flag, purpose in (
        ("--drop", "leave out a column"),
        ("--keep", "take in a label or index column"),
    ):
        table.add_argument(
            flag,
            action="append",
            default=[],
            metavar="COLUMN",
            help=f"{purpose}, by name or number",
        )
    table.add_argument(
        "--all-rows",
        action="store_true",
        help="take in the rows that look like totals or comments",
    )


def _add_rule(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rule",
        default="auto",
        choices=["auto", "signal", "numerical", "valley", "midpoint", "slope", "weights"],
        help="count the main components (auto), all above the noise (signal), all that are not "
        "zero (numerical), or those above one of the paper's thresholds",
    )
    parser.add_argument("--scale", action="store_true", help="bring each column to unit variance")
    parser.add_argument(
        "--autocorrelated",
        action="store_true",
        help="the rows are a time series, and neighbours are alike",
    )


def _count_or(word: str, meaning: str | None) -> Callable[[str], int | str | None]:
    def count(text: str) -> int | str | None:
        return meaning if text == word else int(text)

    return count


def _add_watch(watch: argparse.ArgumentParser) -> None:
    _add_file(watch)
    watch.add_argument(
        "--train",
        type=lambda text: int(text) if text.lstrip("+-").isdecimal() else Path(text),
        metavar="ROWS|FILE",
        help="the first so many rows are normal, or all those of another file",
    )
    watch.add_argument(
        "--resume",
        type=Path,
        metavar="MODEL",
        help="go on from a model.pt; in its own folder, the results are added to",
    )
    _add_out(watch)
    watch.add_argument("--time", metavar="COLUMN", help="labels the alarms (detected unless given)")
    # A flag that isn't given leaves the detector its default, or a resumed run its own.
    option = partial(watch.add_argument, default=argparse.SUPPRESS)
    option("--false-alarms", type=float, metavar="SHARE", help="of normal rows (0.01)")
    option(
        "--lags",
        type=_count_or("auto", "auto"),
        help="earlier rows to judge each one with (0; auto with --half-life)",
    )
    option("--half-life", type=float, metavar="ROWS", help="go on learning, with this memory")
    option(
        "--accept-after",
        type=_count_or("never", None),
        metavar="ROWS",
        help="of alarm, after which a change is normal while it learns; or never (1000)",
    )
    watch.add_argument(
        "--min-rows",
        type=int,
        metavar="ROWS",
        help="over the limit that make an alarm, unless one scores twice the limit (3 + lags)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="specrank", description="Find a rank, and use it.")
    parser.add_argument("--version", action="version", version=f"specrank {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")

    demo = command("demo", "render a scene, and find its moving objects")
    _add_out(demo)
    demo.add_argument("--frames", type=int, default=1000, help="how many (1000)")

    video = command("video", "find what moves in video from fixed cameras")
    video.add_argument(
        "input",
        nargs="+",
        metavar="INPUT",
        help="a video file, a TIFF stack, a folder of frames or one of clips; or a stream: "
        "rtsp://..., http://..., a camera (0, /dev/video0), or - for a pipe",
    )
    _add_out(video)
    video.add_argument(
        "--write",
        type=_outputs,
        default=list(USUAL_OUTPUTS),
        metavar="NAMES",
        help=f"some of {','.join(VIDEO_OUTPUTS)} (all but clips)",
    )
    video.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="REGION",
        help="leave out LEFT,TOP,RIGHT,BOTTOM, or what is white in a picture; may be repeated",
    )
    video.add_argument(
        "--zone",
        type=_zone,
        action="append",
        default=[],
        metavar="NAME=REGION",
        help="find events only in this region, under its name; may be repeated",
    )
    video.add_argument(
        "--min-size", type=float, default=MIN_SIZE, metavar="PIXELS", help="a box's least area (16)"
    )
    video.add_argument(
        "--resolution",
        type=_number,
        metavar="SIZE",
        help="of the model: a share of the frame's sides, or the pixels of its shorter one",
    )
    video.add_argument(
        "--one-pass", action="store_true", help="don't look through a file for its background first"
    )
    video.add_argument(
        "--truth", type=Path, metavar="DIR", help="score against masks numbered from 1"
    )
    video.add_argument(
        "--resume",
        nargs="?",
        type=Path,
        const=True,
        metavar="FILE",
        help="add to the results in DIR, going on from its model.pt or from another",
    )
    video.add_argument("--rank", type=int, help="fix the number of the light's components")
    video.add_argument(
        "--half-life", type=float, metavar="FRAMES", help="memory of past lighting (500)"
    )
    video.add_argument("--sensitivity", type=float, help="above 1 finds fainter objects (1)")
    video.add_argument(
        "--persistence",
        type=Duration.parse,
        default="40s",
        metavar="TIME",
        help="how long a stopped object stays, as in 90s or 5m; a bare number is frames (40s)",
    )
    video.add_argument(
        "--fps", type=float, help="frames a second, in place of the source's times (pictures: 25)"
    )
    video.add_argument("--device", default="cpu", help="such as cuda")

    rank = command("rank", "print the rank of a matrix")
    _add_file(rank)
    rank.add_argument("--json", action="store_true", help="print JSON")
    rank.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the density (.png, .svg, .pdf)"
    )
    _add_overwrite(rank)
    rank.add_argument("--center", action="store_true", help="subtract the column means first")
    rank.add_argument("--atol", type=float, help="count the singular values above this")
    rank.add_argument("--rtol", type=float, help="or above this share of the largest")
    rank.add_argument(
        "--energy", type=float, help="or those that hold this share of the squared norm"
    )
    rank.add_argument("--variance", type=float, help="or of a covariance's trace")
    _add_rule(rank)
    rank.add_argument(
        "--method", default="auto", choices=["auto", "kpm", "lanczos", "block", "exact"]
    )
    rank.add_argument(
        "--degree", type=int, help="fix the cost of kpm, lanczos or block, as the paper does"
    )
    rank.add_argument("--n-samples", type=int, help="the number of samples behind a covariance")
    rank.add_argument("--seed", type=int, default=0)

    pca = command("pca", "stream the rows of a file through principal component analysis")
    _add_file(pca)
    _add_out(pca)
    pca.add_argument("--rank", type=int, help="fix the number of components")
    pca.add_argument("--variance", type=float, help="keep this share of the variance")
    _add_rule(pca)
    pca.add_argument("--max-rank", type=int, default=256, help="the most components (256)")
    pca.add_argument("--whiten", action="store_true", help="scale the scores to unit variance")
    pca.add_argument(
        "--robust", action="store_true", help="don't learn from outlying rows and cells"
    )

    _add_watch(command("watch", "learn what normal rows are like, and raise alarms on others"))

    faces = command("faces", "build eigenfaces, and test recognition on every other picture")
    faces.add_argument(
        "folder", type=Path, metavar="FOLDER", help="holds a folder of pictures for each person"
    )
    _add_out(faces)
    faces.add_argument("--rank", type=int, help="fix the number of eigenfaces")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if argv is None:
        # Searching torch's objects for garbage costs a second, as they load and again at exit.
        gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name must end no run
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(
                f"specrank: {message}", file=sys.stderr
            )
            import_module(f".{arguments.command}", __package__).run(arguments)
        sys.stdout.flush()  # it may be a file on a full disk
    except KeyboardInterrupt as interruption:
        print(f"specrank: {str(interruption) or 'interrupted.'}", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"specrank: {error}", file=sys.stderr)
        _give_up_unwritten_output()
        return 1
    return 0


def _give_up_unwritten_output() -> None:
    """Python would try again as it exits, and print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
