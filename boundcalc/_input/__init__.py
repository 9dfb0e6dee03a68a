"""Study files and frames as people save them."""
