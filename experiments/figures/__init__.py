"""The computed figures of Neri, Kern and Parmeggiani (2013), numbered as there."""
