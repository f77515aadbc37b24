"""What a run leaves behind. These parts are told of events, and ask nothing."""
