"""Models of the phase, the beam that measures it, and what is uncertain about them."""
