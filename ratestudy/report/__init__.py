"""From tables to a document and its figures, for a terminal, a notebook and a page."""
