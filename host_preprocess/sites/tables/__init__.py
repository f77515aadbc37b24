"""Tables of positions or of links, as people save them."""
