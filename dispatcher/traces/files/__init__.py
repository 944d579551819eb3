"""From the bytes of a file to rows of text, however it was packed and laid out."""
