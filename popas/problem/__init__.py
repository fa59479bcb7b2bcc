"""What the user declares: variables, outputs, objectives and constraints."""
