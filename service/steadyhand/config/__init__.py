"""The controller file: its schema, how it is loaded and checked, and the table of dotted names."""
