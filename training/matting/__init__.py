"""Make the weights of the matting network: `dataset`, then `train`."""
