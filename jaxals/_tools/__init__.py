"""What every layer shares. Nothing here knows of matrices, sketches or methods."""
