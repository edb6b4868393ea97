"""The classical algorithms, kept for teaching and for `compat.tfp`. No fit of ours runs them."""
