"""Loading a saved agent, reading frames as its log was read, and exporting its policy as ONNX."""
