"""The weighted bootstrap, its intervals and its diagnostics."""
