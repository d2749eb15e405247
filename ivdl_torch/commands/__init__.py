"""The parts of the train and predict commands. None of them is public."""
