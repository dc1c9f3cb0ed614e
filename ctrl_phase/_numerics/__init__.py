"""Linear algebra that stays accurate at any scale. Nothing here knows about optics."""
