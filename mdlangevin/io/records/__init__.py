"""What a run's input says of it, whichever program read that input: its units, and the biases that acted."""
