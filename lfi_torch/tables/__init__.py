"""Tables of numbers, read as people really save them."""
