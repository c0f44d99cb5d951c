"""The filter whose prior comes from a recurrent network alone, as in the paper."""
