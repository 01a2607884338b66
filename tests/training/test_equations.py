"""The table from equation to code in docs/method.md stays true."""

import re

import pytest

from tests.tiny import ROOT


@pytest.mark.parametrize("number", range(1, 9))
def test_an_equation_is_cited_where_the_docs_say(number):
    page = (ROOT / "docs/method.md").read_text()
    (row,) = re.findall(rf"^\| Eq\. {number} \|.*\.py.*", page, re.MULTILINE)
    *names, file = re.findall(r"`(.*?)`", row)
    code = (ROOT / file).read_text()
    assert f"Eq. {number}" in code
    assert all(re.search(rf"(def|class) {name}\(?", code) for name in names)
