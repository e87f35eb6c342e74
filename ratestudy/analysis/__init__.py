"""From stored rows to summaries, exponents and verdicts. Nothing here simulates."""
