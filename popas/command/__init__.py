"""External programs as simulations: templates, output readers, placement and launchers."""

from popas.command.command import Command
from popas.command.resources import Resources

__all__ = ["Command", "Resources"]
