"""The analysis file: from its text, through checked keys and one reading of its sources, to a likelihood."""
