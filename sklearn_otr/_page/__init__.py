"""One HTML page that an analyst can hand over."""
