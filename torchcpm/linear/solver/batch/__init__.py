"""Many small fits at once, as one padded tensor program."""
