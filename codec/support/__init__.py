"""What every host tool needs and no format does: errors, files, checks, progress and compiled loops."""
