"""What every solver shares: models, grids, attractors, landscapes and files."""
