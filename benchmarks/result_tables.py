def tables(r): return {}
