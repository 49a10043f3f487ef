"""PicoQuant's MultiHarp, HydraHarp 400 and PicoHarp 300 in T2 mode. labtomo counts the tags."""
