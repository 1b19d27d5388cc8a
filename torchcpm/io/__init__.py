"""Tables and files: typing columns, reading, archives and atomic writes."""
