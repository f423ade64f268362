"""Read the package's docstrings, which are written for `help`, for the reference pages."""

import re

import griffe

POWER = re.compile(r"(`[^`]*`|^ *>>>.*)|\^(?:(⊗?d)\b|\(([^()]*)\))", re.MULTILINE)


def raised(match):
    """x^⊗d or x^(d−1) with a superscript, and code as it is."""
    return match[1] or f"<sup>{match[2] or match[3]}</sup>"


class PlainText(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # Only the plural is read as a section of doctests.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = POWER.sub(raised, text)

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if str(parameter.default) == "_AUTO":
                parameter.default = "Auto()"
