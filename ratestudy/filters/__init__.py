"""The branching filter and its rivals, behind one protocol."""
