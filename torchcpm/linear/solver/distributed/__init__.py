"""Newton's method across processes, each of which holds a run of the sorted rows."""
