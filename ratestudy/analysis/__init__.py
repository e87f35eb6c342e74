"""From stored rows to tables, caveats and verdicts."""
