import gc

# With PyTorch and JAX loaded, the collector's usual pace takes a seventh of the tests' time.
gc.set_threshold(50_000, 20, 100)
