"""The parts of the live separator, on bare arrays. Each carries its state from one block to the next."""
