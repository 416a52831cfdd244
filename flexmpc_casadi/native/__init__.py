"""Programs as C: the generator, the compile cache and the export."""
