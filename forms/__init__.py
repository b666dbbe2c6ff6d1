"""UFL forms: one function per affine term, the norms, and the model problems."""
