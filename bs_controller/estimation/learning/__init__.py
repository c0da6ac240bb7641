"""How `mw-learn` learns the links and the generation laws."""
