"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from heston_rb.base.errors import InputError

_READING = "Reading files"

ModelPath = Annotated[
    Path | None, Option("--model", help="A model file; the default is the shipped one.")
]
Engine = Annotated[
    Literal["auto", "rb", "fem", "fourier"],
    Option(help="auto: the reduced model where it covers, else Fourier, else finite elements."),
]
Format = Annotated[
    Literal["table", "csv", "json"] | None, Option("--format", help="The default is table.")
]
Plot = Annotated[Path | None, Option(help="Draw into this .png, .pdf or .svg file.")]
RanksPerMesh = Annotated[int, Option(min=1, help="Under mpirun: how many ranks share one mesh.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME=HEADER",
        help="Map a column; repeatable.",
        rich_help_panel=_READING,
    ),
]
Encoding = Annotated[str | None, Option(help="Such as cp1252.", rich_help_panel=_READING)]
Decimal = Annotated[Literal["point", "comma"] | None, Option(rich_help_panel=_READING)]
DateOrder = Annotated[Literal["dmy", "mdy"] | None, Option(rich_help_panel=_READING)]
VolUnit = Annotated[Literal["fraction", "percent"] | None, Option(rich_help_panel=_READING)]
MaturityUnit = Annotated[Literal["years", "days"] | None, Option(rich_help_panel=_READING)]
MatrixRows = Annotated[Literal["strikes", "maturities"] | None, Option(rich_help_panel=_READING)]


def pairs(flag: str, entries: list[str] | None, convert: Any = str) -> dict[str, Any]:
    """From repeated NAME=VALUE options."""
    try:
        split = [entry.split("=", 1) for entry in entries or ()]
        return {name.strip().lower(): convert(value) for name, value in split}
    except ValueError:
        raise InputError(
            f"{flag} {' '.join(entries or ())} is invalid: it must be NAME=VALUE"
        ) from None


def require_plot_path(path: Path | None) -> None:
    from heston_rb.base.files import require_writable

    if path is not None:
        if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise InputError(f"--plot {path} is invalid: it must end in .png, .pdf, .svg or .jpg")
        require_writable(path)
