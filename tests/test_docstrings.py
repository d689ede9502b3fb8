"""Each public function has an example, which prints what it shows."""

import doctest
import inspect
from unittest.mock import patch

import pytest

import bayesmiss as bm
from bayesmiss.fitting.registry import REGISTERED


@pytest.mark.parametrize("name", [n for n in bm.__all__ if inspect.isfunction(getattr(bm, n))])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(bm, name).__doc__, {}, name, None, 0)

    # The example of register() adds a method.
    with patch.dict(REGISTERED):
        failed, attempted = doctest.DocTestRunner().run(example)

    assert attempted and not failed
