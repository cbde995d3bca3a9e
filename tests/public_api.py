"""The public names and their arguments. `make pin-release` adds a release's to the fixture."""

import inspect

import mtot
from tests.helpers import FIXTURES

PATH = FIXTURES / "released_api.txt"
RELEASED = PATH.read_text().splitlines()


def public_lines(module=mtot):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield path
            yield from public_lines(value)
        elif inspect.isclass(value) and issubclass(value, BaseException):
            yield path
        else:
            yield line_of(path, value)
            for member in dir(value) if hasattr(value, "fit") else ():
                if not member.startswith("_"):
                    yield line_of(f"{path}.{member}", getattr(value, member))


def line_of(path, value):
    """The name, and for a callable its arguments without annotations."""
    if not callable(value):
        return path
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name != "self"
    ]
    return f"{path}{inspect.Signature(parameters)}"


if __name__ == "__main__":
    new = [line for line in public_lines() if line not in RELEASED]
    PATH.write_text("".join(f"{line}\n" for line in RELEASED + new))
