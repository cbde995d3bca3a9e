"""A program written against a release keeps working: no name, argument or position may go.

The fixture lists the released surface. Lines may be added to it, but never changed or removed.
"""

import ast
import inspect
import pkgutil

import pytest

import mtot
from tests.public_api import RELEASED


def parse_signature(arguments):
    """The signature of a function whose arguments are written as `arguments`."""
    parsed = ast.parse(f"def function{arguments}: pass")
    namespace = {}
    exec(compile(parsed, "released_api.txt", "exec"), namespace)
    return inspect.signature(namespace["function"])


def breaks(released, current):
    """The ways in which a call that suits `released` could fail with `current`."""
    old = list(released.parameters.values())
    new = [parameter for parameter in current.parameters.values() if parameter.name != "self"]
    by_name = {parameter.name: parameter for parameter in new}
    for position, before in enumerate(old):
        now = by_name.get(before.name)
        if now is None:
            yield f"{before.name} is gone"
        elif before.kind is before.POSITIONAL_OR_KEYWORD and (
            now.kind is not before.kind or new.index(now) != position
        ):
            yield f"{before.name} has moved"
        elif before.default is not before.empty and now.default != before.default:
            yield f"{before.name} has another default"
    for now in new:
        is_required = now.default is now.empty and now.kind is not now.VAR_KEYWORD
        if is_required and now.name not in released.parameters:
            yield f"{now.name} is new and required"


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_a_released_name_keeps_its_arguments(line):
    name, bracket, arguments = line.partition("(")
    value = pkgutil.resolve_name(name)
    if bracket:
        assert not list(breaks(parse_signature(bracket + arguments), inspect.signature(value)))


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        ("(a, b=1, new=0, *, c=2, other=3)", []),
        ("(a, *, c=2)", ["b is gone"]),
        ("(a, new=0, b=1, *, c=2)", ["b has moved"]),
        ("(a, *, b=1, c=2)", ["b has moved"]),
        ("(a, b=1, *, c=5)", ["c has another default"]),
        ("(a, b=1, *, c=2, new)", ["new is new and required"]),
    ],
)
def test_each_kind_of_break_is_noticed(changed, found):
    assert list(breaks(parse_signature("(a, b=1, *, c=2)"), parse_signature(changed))) == found


def test_the_warning_and_the_error_keep_their_bases():
    assert issubclass(mtot.ConvergenceWarning, UserWarning)
    assert issubclass(mtot.NotFittedError, ValueError)
    assert issubclass(mtot.NotFittedError, AttributeError)
