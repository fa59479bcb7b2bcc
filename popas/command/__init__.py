"""External programs as simulations: templates, output readers, placement and launchers."""
