"""From rows of cells to frames: each row and column gets a role, and only then does the table's shape count."""
