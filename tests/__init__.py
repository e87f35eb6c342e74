"""Without this file, the folder `tests` that the wheel of `particles` installs would join ours."""
