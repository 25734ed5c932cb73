"""Tells the API reference what it cannot read from the source alone."""

import dataclasses

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        # Only under the plural are doctests shown as code.
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class(self, *, cls, loader, **_):
        """Gives a `Struct` or a named tuple its constructor, which exists only at run time."""
        if "__init__" in cls.members and cls.members["__init__"].lineno:
            return  # it has one in the source
        if any(base.name == "Struct" for base in cls.mro()):
            fields = dataclasses.fields(griffe.dynamic_import(cls.path, loader.finder.search_paths))
            parameters = [_parameter(field.name, _default(field)) for field in fields]
        elif "NamedTuple" in map(str, cls.bases):
            fields = [field for field in cls.attributes.values() if "property" not in field.labels]
            parameters = [_parameter(field.name, field.value) for field in fields]
        else:
            return
        signature = griffe.Parameters(_parameter("self"), *parameters)
        cls.set_member("__init__", griffe.Function("__init__", parameters=signature))


def _parameter(name, default=None):
    return griffe.Parameter(name, kind=griffe.ParameterKind.positional_or_keyword, default=default)


def _default(field):
    if field.default_factory is not dataclasses.MISSING:
        return f"{field.default_factory.__name__}()"
    return None if field.default is dataclasses.MISSING else repr(field.default)
