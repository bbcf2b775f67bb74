"""Plans for calibrated mirrors, and advice on the size of the beam."""
