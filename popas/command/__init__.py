"""External programs as simulations: templates, output readers, placement and launchers."""

from popas.cluster.resources import Resources
from popas.command.command import Command

__all__ = ["Command", "Resources"]
