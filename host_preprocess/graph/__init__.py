"""Networks and what is computed on them: links, paths, forests, spanners and covers."""
