"""Work that is done in pieces, here or on a cluster, and kept in a store."""
