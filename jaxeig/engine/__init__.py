"""What every problem shares: batches, scaling, both signs, the verdict and the derivative."""
