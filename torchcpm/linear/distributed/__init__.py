"""One exact fit to rows that several processes share out."""
