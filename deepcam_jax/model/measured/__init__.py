"""Steps that measure the noise of a whole picture: for `denoise`, and models of formats 2 and 3."""
