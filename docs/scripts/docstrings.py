"""A Griffe extension that fits the docstrings to the API page."""

import re

import griffe


class ForReaders(griffe.Extension):
    def on_object(self, *, obj, **kwargs):
        if obj.docstring:
            text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)  # only the plural is shown as code
            obj.docstring.value = re.sub(r"(?m)^Returns:\n +", r"\g<0>: ", text)  # what precedes a colon is no type
        # The docstrings say in words what each argument takes. Most of the annotations would read "Any".
        if obj.is_attribute:
            obj.annotation = None
        elif obj.is_function:
            obj.returns = None
            for parameter in obj.parameters:
                parameter.annotation = None
