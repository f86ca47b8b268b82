"""All fuzz targets. Importing a module adds its parsers to the table."""

from tests.fuzz import formats, inputs, requests  # noqa: F401
from tests.fuzz.parser import TARGETS, accepts, parser_of, seeds_of, with_another_value

__all__ = ["TARGETS", "accepts", "parser_of", "seeds_of", "with_another_value"]
