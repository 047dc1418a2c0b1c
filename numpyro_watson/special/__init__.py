"""The Watson and Bingham normalisers, their moments, and the inverses that give κ."""
