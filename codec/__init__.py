"""The byte formats (label, frame, bundle) and the few definitions that every host tool shares."""
