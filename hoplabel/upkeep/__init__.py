"""The host's side of surveys and updates."""
