"""The public surface as plain data. data/surface-COMMIT.json is its record of each release."""

import dataclasses
import inspect
from typing import Literal, get_args, get_origin, get_type_hints

import typer

import heston_rb as hr
from heston_rb import method
from heston_rb.cli.main import app


def _arguments(function):
    """Each argument's position or "keyword", and whether it must be given."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:
        return {}
    return {
        p.name: ["keyword" if p.kind >= p.KEYWORD_ONLY else place, p.default is p.empty]
        for place, p in enumerate(listed)
    }


def python_surface():
    found = {}
    for module in (hr, method):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _arguments(value)
            members = vars(value) if inspect.isclass(value) else ()
            for member in (member for member in members if not member.startswith("_")):
                inner = getattr(value, member)
                found[f"{module.__name__}.{name}.{member}"] = (
                    _arguments(inner) if callable(inner) else {}
                )
            for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
                found.setdefault(f"{module.__name__}.{name}.{field.name}", {})
    return found


def _choices(hint):
    if get_origin(hint) is Literal:
        return sorted(get_args(hint))
    return [choice for inner in get_args(hint) for choice in _choices(inner)]


def command_surface():
    """Each command's flags, with their choices."""
    return {
        name: {
            flag: _choices(get_type_hints(inspect.unwrap(command.callback))[parameter.name])
            for parameter in command.params
            for flag in parameter.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def field_names(document, prefix=""):
    """The keys of a JSON output, by their paths."""
    if isinstance(document, list):
        return field_names(document[0], prefix) if document else []
    items = document.items() if isinstance(document, dict) else ()
    return [
        path
        for key, item in items
        for path in [prefix + key, *field_names(item, f"{prefix}{key}.")]
    ]


COMMANDS = {
    "price": "price tests/data/europeans.csv --greeks --implied-vol --format json",
    "calibrate": "calibrate docs/examples/quotes.csv --format json",
    "info": "info tests/data/model-v1.hrb --format json",
    "validate": "validate --samples 0 --fourier-samples 20 --format json",
}
