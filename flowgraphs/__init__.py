"""GNU Radio modems, the virtual channel and the radio front ends."""
