"""From the lines of a text file to rows of cells."""
