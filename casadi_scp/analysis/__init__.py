"""What is said about a point: its certificate, a diagnosis, sensitivities and constraint qualifications."""
