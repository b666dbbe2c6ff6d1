"""Prints docs/reference.md, from the docstrings and the command's help."""

import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Literal, get_args, get_origin

import typer

import heston_rb as hr
from heston_rb import method
from heston_rb.cli.main import app

OPENING = """# Reference

Every command, flag and public name, for looking things up; the [tutorial](tutorial.md) is the place
to start. `scripts/exec python scripts/docs/reference.py > docs/reference.md` writes this page.

In the examples `hr` is `heston_rb`, `np` is numpy and `params` a `HestonParameters`. Those of
`heston_rb.method` use a one-dimensional transport problem: its `truth`, its parameter `box`, a
point `mu` in that, a `family` of one initial value, and the `reduced` problem, with a rigorous
stability constant and the output "mean".
"""
# Their constructors are not public.
ONLY_RETURNED = ("Model", "ReducedProblem", "ReducedSolution", "Risk")


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    of_price = _rows(group.commands["price"])
    for name, command in group.commands.items():
        rows = _rows(command)
        # These two read a book alike, by the same flags.
        shared = [flag for flag in rows if name == "risk" and rows[flag] == of_price.get(flag)]
        own = (f"| `{flag}` | {meaning} |" for flag, meaning in rows.items() if flag not in shared)
        yield f"### heston-rb {name}\n\n{command.help}\n"
        yield "\n".join(["| Argument | Meaning |", "|---|---|", *own, ""])
        if shared:
            yield f"These are as for [`price`](#heston-rb-price): {_as_code(shared)}.\n"


def _rows(command: Any) -> dict[str, str]:
    """The meaning of each argument, by its spellings."""
    declared, rows = inspect.signature(command.callback).parameters, {}
    for argument in command.params:
        sentences = [argument.help]
        choices = list(_choices(declared[argument.name].annotation))
        if not all(choice in argument.help for choice in choices):
            sentences.append(f"One of {_as_code(choices)}.")
        if choices and argument.default:
            sentences.append(f"The default is `{argument.default}`.")
        rows[", ".join(argument.opts)] = _one_line(" ".join(sentences))
    return rows


def _choices(hint: Any) -> Iterator[str]:
    for inner in get_args(hint):
        yield from [inner] if get_origin(hint) is Literal else _choices(inner)


def _as_code(words: list[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def _one_line(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def _signature(name: str, value: Any) -> str:
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    listed = [] if is_error else inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in listed if p.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`\n\n"


def _members(value: Any) -> dict[str, Any]:
    """The methods of a class that are meant for users, which are those with an example."""
    members = vars(value).items() if inspect.isclass(value) else ()
    return {n: m for n, m in members if inspect.isfunction(m) and "Example:" in (m.__doc__ or "")}


def entry(name: str, value: Any, is_made_by_users: bool) -> Iterator[str]:
    signature = _signature(name, value) if is_made_by_users else ""
    yield f"### {name}\n\n{signature}```text\n{inspect.getdoc(value)}\n```\n"
    for member, inner in _members(value).items():
        yield from entry(f"{name}.{member}", inner, is_made_by_users=True)


def _own_classes(hint: Any) -> Iterator[type]:
    if inspect.isclass(hint) and hint.__module__.startswith("heston_rb."):
        yield hint
    for inner in get_args(hint):
        yield from _own_classes(inner)


def received_classes(module: ModuleType) -> list[type]:
    """The classes that its functions and methods return, but that it does not export."""
    public = [getattr(module, name) for name in module.__all__]
    found, waiting = list[type](), list(public)
    while waiting:
        value = waiting.pop()
        waiting += _members(value).values()
        returned = getattr(value, "__annotations__", {}).get("return")
        new = [kind for kind in _own_classes(returned) if kind not in public + found]
        found, waiting = found + new, waiting + new
    return sorted(found, key=lambda kind: kind.__name__)


def page() -> str:
    parts = [OPENING, "## The command\n", *commands()]
    for module in (hr, method):
        parts.append(f"## {module.__name__}\n")
        for name in module.__all__:
            value = getattr(module, name)
            parts += entry(name, value, is_made_by_users=name not in ONLY_RETURNED)
        for kind in received_classes(module):
            parts += entry(kind.__name__, kind, is_made_by_users=False)
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
