"""Read every accepted form of input into one validated study."""
