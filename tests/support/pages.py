"""The README and the pages under docs/, taken apart."""

import re

from tests.support.needs import REPOSITORY

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.glob("*.md"))]
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def code_blocks(text, *languages):
    """Of these languages, or of all."""
    return [code for language, code in _FENCE.findall(text) if not languages or language in languages]


def without_code_blocks(text):
    return _FENCE.sub("", text)
