"""From tables to figures, files and the report page. Nothing here simulates."""
