"""Rolling stochastic unit commitment, on the same model as a market."""
