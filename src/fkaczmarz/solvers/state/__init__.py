"""What the engine has found so far, as plain values. A run that is given them goes on from there."""
