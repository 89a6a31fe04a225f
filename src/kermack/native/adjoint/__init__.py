"""Programs of kernels that also run backwards, which gives the gradient of their result."""
