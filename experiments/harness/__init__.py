"""What the experiments share: describing, computing, storing and running cells."""
