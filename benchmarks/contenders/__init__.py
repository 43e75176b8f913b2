"""Each function here sets up a case and returns `run(seed)`, which gives an answer that JSON can hold."""
