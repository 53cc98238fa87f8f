"""One climb, steered from the host, and the rough climbs that survey a basin."""
