"""Learning the `linear` model (Kalawoun 2015). `methods` is the way in."""
