"""How far a trained model's estimates can be believed: learned, then calibrated."""
