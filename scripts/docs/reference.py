"""Prints docs/reference.md, from the docstrings and the command's help."""

import inspect
from collections.abc import Iterator
from typing import Any

import typer

import heston_rb as hr
from heston_rb import method
from heston_rb.cli.main import app

OPENING = """# Reference

Every command, flag and public name, for looking things up; the [tutorial](tutorial.md) is the place
to start. `scripts/exec python scripts/docs/reference.py > docs/reference.md` writes this page.

In the examples `hr` is `heston_rb`, `np` is numpy and `params` a `HestonParameters`. Those of
`heston_rb.method` use a one-dimensional transport problem: its `truth`, its parameter `box`, a
point `mu` in that, a `family` of one initial value, and the `reduced` problem.
"""


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        rows = (f"| `{', '.join(p.opts)}` | {_one_line(p.help or '')} |" for p in command.params)
        yield f"### heston-rb {name}\n\n{command.help}\n"
        yield "\n".join(["| Argument | Meaning |", "|---|---|", *rows, ""])


def _one_line(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def entry(name: str, value: Any) -> Iterator[str]:
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    listed = [] if is_error else inspect.signature(value).parameters.values()
    arguments = [p.name if p.default is p.empty else f"{p.name}={p.default!r}" for p in listed]
    call = ", ".join(argument for argument in arguments if argument != "self")
    yield f"### {name}\n\n`{name}({call})`\n\n```text\n{inspect.getdoc(value)}\n```\n"
    for member, inner in vars(value).items() if inspect.isclass(value) else ():
        if inspect.isfunction(inner) and "Example:" in (inner.__doc__ or ""):
            yield from entry(f"{name}.{member}", inner)


def page() -> str:
    parts = [OPENING, "## The command\n", *commands()]
    for module in (hr, method):
        parts.append(f"## {module.__name__}\n")
        for name in module.__all__:
            parts += entry(name, getattr(module, name))
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
