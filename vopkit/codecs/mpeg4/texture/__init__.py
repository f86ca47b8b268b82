"""The texture of a VOP: motion compensation, the DCT, quantisation, and the padding of references."""
