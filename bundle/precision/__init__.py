"""What the factor says of precision and reliability, and what the residuals say of the noise."""
