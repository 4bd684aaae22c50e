"""What a person looks at: TensorBoard, figures, reports and comparisons."""
