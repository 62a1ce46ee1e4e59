"""From gains to a verdict: the matrices M_i, their cones, and the programs over them."""
