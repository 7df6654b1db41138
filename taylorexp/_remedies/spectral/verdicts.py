"""What a user is told of a matrix."""

SINGULAR = "is singular, and the result does not exist; it is NaN"
NEGATIVE = "has a negative eigenvalue, and so no real result; it is NaN. Cast the input to complex"
DOUBTFUL = "is singular or defective to working precision, so its result may be inaccurate"
NO_DERIVATIVE = "is a half turn, where the result has no derivative; it is NaN"
