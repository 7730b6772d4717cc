"""From folder listings and a clock to the file sets that have stopped changing."""
