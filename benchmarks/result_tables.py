def tables(r):
    return {}
