"""The gate, fusion, and the Predictor that runs them."""
