"""The papers' generative models, and the sample recordings made from them."""
