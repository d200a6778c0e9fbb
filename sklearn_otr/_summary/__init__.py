"""Plain numbers in, words and tables out. It imports no stage, so any stage can use it."""
