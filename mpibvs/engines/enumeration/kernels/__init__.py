"""The vector kernels, each of which weighs a whole subtree of models, eight at a time.

A register is eight doubles, and each of its eight lanes holds a different model.

    elimination                   the recurrences that all of them use; read this first
    vector_walk, tile, weighing   the cube kernel, for every subset of 10 to 22 terms; `layout` is its memory
    buckets                       subtrees with factors or a limit on size
    pairs                         subtrees with room for one or two of many terms
    leaves                        turns the fits of the last two into posterior weights
"""
