"""The methods of a fit, by the kind of question. The work is done in ``inference``."""
