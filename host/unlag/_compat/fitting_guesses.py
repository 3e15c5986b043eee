from unlag.fitting.samples import on_even_grid as on_even_grid
