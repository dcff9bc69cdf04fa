"""What analyses know of a metamodel, whichever kind it is."""
