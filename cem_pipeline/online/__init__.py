"""The online stage: from a store to matrices, and from matrices to waves."""
