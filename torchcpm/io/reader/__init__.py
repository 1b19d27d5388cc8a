"""Read a table however it was saved. A new format goes in ``formats``."""
