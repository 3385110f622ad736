"""All guessing about a table: where it starts, and what part each column plays."""
