"""The byte formats (label, frame, bundle), and the facts about links and radios that every host tool shares."""
