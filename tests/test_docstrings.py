"""The examples that `help()` shows for the public classes and their methods are true."""

import doctest
import inspect

import pytest

import boundcalc


def public_docstrings():
    for name in boundcalc.__all__:
        cls = getattr(boundcalc, name)
        yield name, cls.__doc__
        for attribute, method in inspect.getmembers(cls, inspect.isroutine):
            if not attribute.startswith("_") and not issubclass(cls, Exception):
                yield f"{name}.{attribute}", method.__doc__


DOCSTRINGS = dict(public_docstrings())


@pytest.mark.parametrize(
    "name", [name for name, text in DOCSTRINGS.items() if ">>>" in (text or "")]
)
def test_example_prints_what_is_shown(name):
    names = {"Study": boundcalc.Study}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, None)
    failures = []
    doctest.DocTestRunner(verbose=False).run(example, out=failures.append)
    assert not failures, "".join(failures)
