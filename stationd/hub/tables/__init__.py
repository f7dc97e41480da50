"""The tables of the hub's store, one module a subject."""
