"""The language that programs are written in, and all that is done to them."""
