"""What a person looks at: TensorBoard, figures, reports and comparisons."""

CONSTANT = "constant: "  # begins the name of a row among the coefficients that was measured, not fitted
