"""How each stage's pool is filled: by measurement, by the paper's rules, or by a map's tilted kicks."""
