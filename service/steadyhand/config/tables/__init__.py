"""The one reader of CSV files: `reading` finds the rows and columns, and `numbers` reads a column's cells."""
