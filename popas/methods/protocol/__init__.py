"""What a method is: frozen settings (`Method`) that start explicit state (`Search`)."""

from popas.methods.noise.level import Noise
from popas.methods.protocol.context import Context
from popas.methods.protocol.method import FEATURES, Method
from popas.methods.protocol.search import Found, Request, Search

__all__ = ["FEATURES", "Context", "Found", "Method", "Noise", "Request", "Search"]
