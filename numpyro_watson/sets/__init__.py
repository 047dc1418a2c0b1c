"""The sets of a survey of planes or lines, as the peaks of its density."""
