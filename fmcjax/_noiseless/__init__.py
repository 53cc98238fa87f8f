"""The motion without noise: its flow, its attractors, their basins and its drive. Every solver shares them."""
