"""Tables of data: reading files, typing columns and writing results."""
