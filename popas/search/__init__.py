"""What a method is: frozen settings (`Method`) that start explicit state (`Search`)."""

from popas.search.context import Context
from popas.search.method import FEATURES, Method
from popas.search.noise import Noise
from popas.search.protocol import Found, Request, Search

__all__ = ["FEATURES", "Context", "Found", "Method", "Noise", "Request", "Search"]
