"""Stiffness matrices: as people paste them, in a program's output, or many by name in JSON."""

from jaxeig.formats.voigt.reader import ElasticReading, read

__all__ = ["ElasticReading", "read"]
