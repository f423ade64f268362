"""Read the package's docstrings for the reference pages."""

import re

import griffe


class PlainText(griffe.Extension):
    """Docstrings are written for `help`, so a few things in them are not Markdown."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # Only the plural is read as a section of doctests.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = text
